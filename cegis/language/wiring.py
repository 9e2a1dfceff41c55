"""A controller's expressions: what its network sees, and the inputs that follow from its output."""

import re

from cegis.arithmetic.program import Program
from cegis.language import arrays
from cegis.language.document import Place, Source
from cegis.language.scope import Scope
from cegis.language.surroundings import require_no_live
from cegis.support.types import Document
from cegis.system.model import Model

OUTPUT, RAW = "output", "raw"


def _of_the_states(scope: Scope, model: Model, place: Place, values: list) -> Program:
    """The outputs are numbered after the problem's own variables, and here move up."""
    program, count = scope.builder.program(values), len(model.states)
    require_no_live(scope, place, program)
    others = len(model.inputs) + len(model.disturbances)
    if program.variables() & set(range(count, count + others)):
        raise scope.source.error(
            place, "it depends on an input or a disturbance. A controller sees only the states."
        )
    steps = (
        step._replace(parameter=step.parameter - others)
        if step.operation == "variable" and step.parameter >= count
        else step
        for step in program.steps
    )
    return Program(tuple(steps), program.outputs)


def _seen(scope: Scope, place: Place) -> dict[str, arrays.Array]:
    """By the name of the network's input. One list for all of them has the name ""."""
    given = scope.given(place)
    places = {name: (*place, name) for name in given} if isinstance(given, dict) else {"": place}
    seen = {name: scope.array(own) for name, own in places.items()}
    for name, own in places.items():
        if len(arrays.shape(seen[name])) > 1:
            raise scope.source.error(own, "it is a matrix. Give a list of expressions.")
    if not seen:
        raise scope.source.error(place, "it is empty. Give a list of expressions.")
    return seen


def observation(scope: Scope, model: Model, place: Place) -> Program:
    return _of_the_states(scope, model, place, arrays.entries(list(_seen(scope, place).values())))


def flattened(scope: Scope, place: Place) -> tuple[object, dict[str, range] | None]:
    """An observation as one list. If it is given for each input, also their places in that list."""
    if not isinstance(given := scope.given(place), dict):
        return given, None
    texts, parts = list[str](), {}
    for name, seen in _seen(scope, place).items():
        own = given[name]
        if isinstance(own, str):
            own = [f"({own})[{k}]" for k in range(len(seen))] if arrays.shape(seen) else [own]
        parts[name] = range(len(texts), len(texts) + len(own))
        texts += own
    return texts, parts


def head(texts: Document, outputs: int, source: Source) -> tuple[Program, Document]:
    """Definitions that lead from a network's `raw` numbers to `output`, and their spelling."""
    scope = Scope({"head": dict(texts)}, source)
    scope.require_few_tokens()
    scope.declare("head")
    if OUTPUT not in scope.document["head"] or RAW in scope.document["head"]:
        raise source.error(("head",), f"it must define `{OUTPUT}`, and not `{RAW}`.")
    scope.values[RAW] = [scope.builder.step("variable", parameter=k) for k in range(outputs)]
    for name in scope.document["head"]:
        scope.values[name] = scope.array(("head", name))
    return scope.builder.program(arrays.entries(scope.values[OUTPUT])), scope.document["head"]


def action(scope: Scope, model: Model, place: Place, outputs: int) -> Program:
    """A program of the states, and then of the network's outputs."""
    if outputs:
        if OUTPUT in scope.values:
            raise scope.source.error(place, f"`{OUTPUT}` is the network's. Rename the problem's.")
        first = len(model.cell_domain) + len(model.inputs)
        scope.values[OUTPUT] = [
            scope.builder.step("variable", parameter=first + index) for index in range(outputs)
        ]
    found = scope.by_name(place, model.inputs.names, "input")
    for name in model.inputs.names:
        if name not in found:
            raise scope.source.error(place, f"the input {name!r} has no expression. Add one.")
    return _of_the_states(scope, model, place, list(found.values()))


def read_wiring(scope: Scope, model: Model) -> Document:
    """Takes `controller` and `policy` out of the document. An action waits for its network."""
    document = scope.document
    for key in ("controller", "policy"):
        if key in document and not len(model.inputs):
            raise scope.source.error((key,), "the problem has no inputs. Remove it, or add some.")
    if "controller" in document:
        action(scope, model, ("controller",), 0)
    if "observation" in document.get("policy", ()):
        observation(scope, model, ("policy", "observation"))
    return {key: document.pop(key) for key in ("controller", "policy") if key in document}


def used_definitions(problem: Document, texts: object) -> Document:
    """The parameters and definitions that some texts rest on, so that they can stand alone."""
    known = problem.get("parameters", {}) | problem.get("definitions", {})
    used = set(re.findall(r"\w+", str(texts)))
    for name in reversed(known):
        used.update(re.findall(r"\w+", str(known[name])) if name in used else ())
    return {name: text for name, text in known.items() if name in used}
