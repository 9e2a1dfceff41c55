"""Settings from the problem file, the flags and the keywords."""

from collections.abc import Mapping

import numpy as np
import yaml
from pydantic import ValidationError

from cegis.arithmetic.constants import ExpressionError
from cegis.errors import InputError, quoted, suggestion
from cegis.language.document import Source
from cegis.language.problem import Problem
from cegis.language.schema import ProblemFile
from cegis.settings.fields import Settings, setting_name
from cegis.support import limits
from cegis.support.types import Document
from cegis.system.model import Model


def resolve_settings(problem: Problem, given: Mapping[str, object]) -> Settings:
    """The defaults, overridden by the problem file's settings, overridden by those given."""
    try:
        stored = Settings.model_validate(problem.settings)
    except ValidationError as error:
        raise problem.source.explain(error, Settings, under=("settings",)) from None
    settings = overridden(stored, given)
    # run.json does not say which defaults were spelt out.
    if settings.family == "auto" and "activation" in settings.model_fields_set:
        return settings.model_copy(update={"barrier": "network"})
    return settings


def overridden(settings: Settings, given: Mapping[str, object]) -> Settings:
    given = {setting_name(key): value for key, value in given.items() if value is not None}
    try:
        result = Settings.model_validate(settings.model_dump(exclude_unset=True) | given)
    except ValidationError as error:
        raise Source("settings").explain(error, Settings) from None
    if result.alpha > result.alpha_bar:
        if "alpha" in result.model_fields_set:
            raise InputError(
                f"settings: alpha: {result.alpha:g} is above alpha_bar, {result.alpha_bar:g}. "
                "Lower alpha or raise alpha_bar."
            )
        return result.model_copy(update={"alpha": result.alpha_bar})
    return result


def controller_cost(settings: Settings, model: Model) -> np.ndarray:
    """The Q of a controller that is learnt from scratch."""
    if settings.input_cost is None:
        return np.diag(1 / model.inputs.half**2)
    count = len(model.inputs)
    try:
        if not count or [len(row) for row in settings.input_cost] != [count] * count:
            raise ExpressionError(f"it must be {count} x {count}, one row an input.")
        model.input_set.projection(cost := np.array(settings.input_cost))
    except ExpressionError as error:
        raise Source("settings").error(("input_cost",), str(error)) from None
    return cost


def problem_schema() -> Document:
    """The JSON Schema of a problem file, with the keys of its `settings`."""
    schema, settings = ProblemFile.model_json_schema(), Settings.model_json_schema()
    settings["properties"]["lipschitz"]["anyOf"].append({"type": "string", "pattern": ","})
    schema["properties"]["settings"] |= settings
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def parse_assignments(assignments: list[str]) -> Document:
    """The values of `--set KEY=VALUE`. A value in square brackets is a list."""
    values = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        try:
            if not equals or text.count("[") > 2 * limits.INPUTS or "&" in text:
                raise yaml.YAMLError
            key = setting_name(key)
            if key not in Settings.model_fields:
                raise InputError(
                    f"--set {quoted(key)}: there is no such setting. "
                    f"{suggestion(key, Settings.model_fields)}"
                )
            values[key] = yaml.load(text, yaml.BaseLoader) if text.startswith("[") else text
        except yaml.YAMLError:
            raise InputError(f"--set {quoted(assignment)}: write it as KEY=VALUE.") from None
    return values


def wants_backup(problem: Problem, settings: Settings, learns: bool) -> bool:
    """A backup promises no decay rate, so by default whoever asks for one gets none."""
    given = settings.model_fields_set
    asks_for_decay = (
        bool(given & {"alpha_bar", "alpha", "delta", "levels"})
        or settings.method in ("grid", "probabilistic")
        or (settings.level, settings.lipschitz, settings.recipe) != (0, "proven", "default")
    )
    if problem.needs_backup and (
        settings.backup is False or (asks_for_decay and not settings.backup)
    ):
        key = next((k for k in ("live", "obstacles", "goal") if k in problem.document), "safe")
        cause, remedy = "it needs", "remove this key"
        if key == "safe":
            cause, remedy = "without it, a run needs", "give a safe set"
        raise problem.source.error(
            (key,),
            f"{cause} a backup, which these settings turn off. Set `backup: true`, or {remedy}.",
        )
    by_default = problem.needs_backup or (learns and not asks_for_decay)
    return by_default if settings.backup is None else settings.backup
