"""The `Problem` that users hold, and the bundled examples."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from cegis.errors import InputError, suggestion
from cegis.language.compiler import compiled, declared
from cegis.language.document import Source, read_document
from cegis.language.foreign import problem_keys
from cegis.language.sanity import require_a_goal_state, require_sensible_sets, warnings_about
from cegis.language.schema import ProblemFile
from cegis.language.wiring import read_wiring
from cegis.support import limits
from cegis.support.environment import load_jax, require_standard_floats
from cegis.support.files import PathLike, legible
from cegis.support.types import Document
from cegis.system.model import Model

if TYPE_CHECKING:
    from casadi import Function
    from control import LTI

Ranges = Mapping[str, Sequence[float | str]]
InputRanges = Mapping[str, Sequence[float | str] | Mapping[str, Sequence[float | str]]]


def example_files() -> dict[str, Path]:
    """The bundled problem files, by name."""
    folder = Path(__file__).parent.parent / "examples"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


@dataclass(frozen=True, eq=False)
class Problem:
    """Dynamics, input limits, a safe set and an unsafe set. Build one with a `from_` method.

    Attributes:
        document: the problem as a certificate stores it.
        settings: the defaults that the file gives under `settings`.
    """

    document: Document
    settings: Document
    model: Model = field(repr=False)
    source: Source = field(repr=False)
    is_of_format_1: bool = field(default=True, repr=False)
    # The keys `controller` and `policy`. A certificate holds them in its controller.
    wiring: Document = field(default_factory=dict, repr=False)

    @property
    def name(self) -> str:
        return legible(str(self.document.get("name", "problem")))

    @property
    def has_safe_set(self) -> bool:
        return "safe" in self.document

    @property
    def needs_backup(self) -> bool:
        return "goal" in self.document or not self.has_safe_set or self.model.needs_world

    @cached_property
    def warnings(self) -> list[str]:
        """What may make a certificate say less than it seems to."""
        with np.errstate(all="ignore"):
            return list(warnings_about(self.model))

    @staticmethod
    def from_file(path: PathLike) -> "Problem":
        """Reads a YAML or JSON file, or the bundled example of that name."""
        if not os.path.isfile(path) and str(path).lower() in example_files():
            path = example_files()[str(path).lower()]
        elif not os.path.exists(path):
            raise InputError(
                f"{path}: there is no such file or example. "
                + suggestion(Path(path).stem, example_files())
            )
        document, source = read_document(path)
        if isinstance(document, dict):
            key = next((key for key in document if key.lower() == "name"), "name")
            document[key] = document.get(key) or legible(Path(path).stem)
        return _checked(parse_problem(document, source))

    @staticmethod
    def from_dict(document: Mapping[str, Any]) -> "Problem":
        """Takes the keys of a problem file."""
        return _checked(parse_problem(document, Source("problem")))

    @staticmethod
    def from_functions(
        *,
        states: Ranges,
        unsafe: Callable[..., object],
        safe: Callable[..., object] | None = None,
        goal: Callable[..., object] | None = None,
        next: Callable[..., object] | None = None,
        derivative: Callable[..., object] | None = None,
        dt: float | str | None = None,
        integrator: str | None = None,
        inputs: InputRanges | None = None,
        disturbances: Ranges | None = None,
        input_constraints: Sequence[str] = (),
        name: str = "problem",
        periodic: Sequence[str] = (),
        assume: Callable[..., object] | None = None,
        measurement_error: Mapping[str, float | str] | None = None,
        live: Ranges | None = None,
        obstacles: Mapping[str, object] | None = None,
    ) -> "Problem":
        """Takes JAX functions, and traces them into the expressions of a problem file.

        `next` or `derivative` maps vectors `(x, u)`, or `(x, u, w)` if there are disturbances,
        to a vector; without inputs `u` is left out. With both, each returns a dict of its own
        states. `safe`, `unsafe`, `goal` and `assume` map `x` to a boolean. With `live`, the
        dynamics and `unsafe` take one more vector last, of the live values. `obstacles` has the
        keys that it has in a file.
        """
        load_jax()
        from cegis.language.tracing.agreement import require_same_dynamics, require_same_set
        from cegis.language.tracing.calling import require_argument_order, states_named, with_last
        from cegis.language.tracing.tracer import Tracer

        ranges = {"states": states, "inputs": inputs or {}, "disturbances": disturbances or {}}
        ranges["live"] = live or {}
        groups = [list(group) for group in ranges.values() if group]
        tracer = Tracer([name for group in groups for name in group])
        functions = {"next": next, "derivative": derivative}
        given = {key: function for key, function in functions.items() if function is not None}
        dynamics: Document = {"dt": dt, "integrator": integrator}
        letters = [letter for letter, group in zip("xuwp", ranges.values(), strict=True) if group]
        for key, function in given.items():
            require_argument_order(key, function, letters)
            names = states_named(key, function, groups) if len(given) > 1 else list(states)
            dynamics[key] = tracer.equations(key, function, groups, names)
        tests = {"safe": safe, "unsafe": unsafe, "goal": goal, "assume": assume}
        sets = {key: test for key, test in tests.items() if test is not None}
        seen = dict.fromkeys(sets, groups[:1]) | {"unsafe": groups[:1] + groups[-1:] * bool(live)}
        problem = Problem.from_dict(
            {
                "name": name,
                "obstacles": dict(obstacles) if obstacles else None,
                **{key: dict(group) for key, group in ranges.items()},
                "input_constraints": list(input_constraints),
                "measurement_error": dict(measurement_error or {}),
                "dynamics": dynamics,
                "periodic": periodic if isinstance(periodic, str) else list(periodic),
                **{key: tracer.condition(key, test, *seen[key]) for key, test in sets.items()},
                "definitions": tracer.definitions,
            }
        )
        for values in problem.model.live.sample(np.random.default_rng(0), 3 if live else 1):
            model = problem.model.at(values)
            for key, function in given.items():
                require_same_dynamics(model, key, with_last(function, values), list(dynamics[key]))
            for key, test in sets.items():
                require_same_set(model, key, with_last(test, values) if key == "unsafe" else test)
        return problem

    @staticmethod
    def from_casadi(
        *,
        derivative: "Function | None" = None,
        next: "Function | None" = None,
        dt: float | str | None = None,
        integrator: str | None = None,
        arguments: Mapping[str, object] | None = None,
        output: str | None = None,
        **keys: object,
    ) -> "Problem":
        """Takes the dynamics as a CasADi function, and all else as the keys of a problem file.

        The function maps `(x, u)`, or `(x, u, w)` if there are disturbances, to a vector.
        `arguments` gives numbers or expressions for any other argument, by its name, and `output`
        names the result to read if there are several.
        """
        from cegis.language.from_casadi import equations

        function = next if derivative is None else derivative
        if function is None or not (derivative is None or next is None):
            raise InputError("give the function as either `derivative`, with `dt`, or `next`.")
        document, key = problem_keys(keys), "next" if derivative is None else "derivative"
        definitions, found = equations(key, function, document, arguments or {}, output)
        document["definitions"] = dict(document.get("definitions", {})) | definitions
        dynamics = {key: found, "dt": dt, "integrator": integrator}
        return Problem.from_dict(document | {"dynamics": dynamics})

    @staticmethod
    def from_control(
        system: "LTI",
        *,
        dt: float | str | None = None,
        integrator: str | None = None,
        outputs: Sequence[str] | None = None,
        **keys: object,
    ) -> "Problem":
        """Takes the dynamics from python-control, and all else as the keys of a problem file.

        The system is a `StateSpace` or a `TransferFunction`; a continuous one needs `dt`. Its
        inputs are the problem's, and then the disturbances. Conditions may use its outputs, which
        `outputs` names: by default `y`, or `y0`, `y1` and so on.
        """
        from cegis.language.from_control import document

        return Problem.from_dict(document(system, problem_keys(keys), dt, integrator, outputs))


def parse_problem(document: object, source: Source) -> Problem:
    """Without the search of the sets, so that a stored problem always opens again."""
    require_standard_floats()
    for key, section in document.items() if isinstance(document, dict) else ():
        if isinstance(section, dict) and len(section) > limits.PROBLEM_TOKENS:
            most = f"it is over the limit of {limits.PROBLEM_TOKENS:,} tokens in all. Use fewer."
            raise source.error((key,), most)
    try:
        file = ProblemFile.model_validate(document)
    except ValidationError as error:
        raise source.explain(error, ProblemFile) from None
    scope, boxes = declared(file.model_dump(exclude_none=True, exclude={"settings"}), source)
    model, is_of_format_1 = compiled(scope, *boxes), scope.is_of_format_1
    wiring = read_wiring(scope, model)
    document = {key: value for key, value in scope.document.items() if value}
    return Problem(document, file.settings, model, source, is_of_format_1, wiring)


def _checked(problem: Problem) -> Problem:
    with np.errstate(all="ignore"):
        if problem.has_safe_set:
            require_sensible_sets(problem.model, problem.source)
        require_a_goal_state(problem.model, problem.source)
    try:
        problem.model.dynamics.sags(len(problem.model.states))
    except InputError as error:
        raise problem.source.error(("dynamics", "integrator"), str(error)) from None
    return problem
