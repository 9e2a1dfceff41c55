"""Controllers as users bring them: ONNX, JSON, a JAX function, or the problem's own expressions."""

import copy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cegis.arithmetic.network import Network
from cegis.candidate.kinds import read_barrier, read_controller
from cegis.candidate.onnx_inputs import NetworkInput
from cegis.candidate.policy import Policy
from cegis.candidate.stored import Stored, require_storable
from cegis.errors import InputError
from cegis.language import wiring
from cegis.language.compiler import declared
from cegis.language.document import Source
from cegis.language.problem import Problem
from cegis.language.scope import Scope
from cegis.support import limits
from cegis.support.environment import load_jax
from cegis.support.files import PathLike, certificate_at, read_bytes, read_json
from cegis.support.types import Document
from cegis.system.closed_loop import Controller
from cegis.system.model import Model

ControllerLike = PathLike | Mapping[str, object] | Callable[..., object]


class LoadedController(NamedTuple):
    controller: Controller | None
    output: str | None = None  # of an ONNX file, the one that was read


def parse_controller(document: object, model: Model, source: Source) -> Controller:
    return read_controller(Stored(document, (), model, source, read_barrier))


def load_controller(given: ControllerLike | None, problem: Problem) -> LoadedController:
    """The one that is given, or else the problem's own, if it has one."""
    model, label, output = problem.model, "controller", None
    if given is None:
        own = problem.wiring.get("controller")
        return LoadedController(
            own and parse_controller(_standing_alone(problem, action=own), model, problem.source)
        )
    if not len(model.inputs):
        raise InputError("controller: the problem has no inputs. Leave it out, or add some.")
    if callable(given):
        definitions, action = traced(label, given, model, [*model.inputs.names], model.inputs.half)
        document = {"kind": Policy.kind, "definitions": definitions, "action": action}
    elif isinstance(given, Mapping):
        document = _from_json(_plain(given), problem, label)
    elif (path := certificate_at(given)).suffix.lower() == ".onnx":
        (document, output), label = _from_onnx(path, problem), str(path)
    else:
        document, label = _from_json(read_json(path), problem, str(path)), str(path)
    controller = parse_controller(document, model, Source(label))
    require_storable(controller.to_document(), label, "controller")
    return LoadedController(controller, output)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") else value


def _from_json(document: Any, problem: Problem, label: str) -> Any:
    """Besides a stored controller: a gain, a network without Q, or an expression for each input."""
    if not isinstance(document, dict):
        return document
    inputs = problem.model.inputs
    if document and set(document) <= set(inputs.names):
        return _standing_alone(problem, action=document)
    if isinstance(document.get("controller"), dict):
        return _from_json(document["controller"], problem, label)
    if "gain" in document:
        identity = np.eye(len(inputs)).tolist()
        return {"kind": "linear", "offset": [0.0] * len(inputs), "Q": identity} | document
    if "layers" in document and not {"Q", "q"} & set(document):
        return _wired(document, problem)
    return document


def _from_onnx(path: Path, problem: Problem) -> tuple[Document, str]:
    data = read_bytes(path, limits.ONNX_BYTES)  # first, since importing ONNX takes a second
    from cegis.candidate.onnx_outputs import Action
    from cegis.candidate.onnx_reader import read_networks

    model, texts, seen, parts = problem.model, dict(problem.wiring.get("policy", {})), None, None
    if "observation" in texts:
        seen = wiring.observation(_scope(problem), model, ("policy", "observation"))
        texts["observation"], parts = wiring.flattened(_scope(problem), ("policy", "observation"))
    inputs = len(model.inputs)
    action = Action(texts.pop("output", None), None if "action" in texts else inputs)
    ((name, read),) = read_networks(path, data, NetworkInput(model, seen, parts), action).items()
    if "action" in texts:  # so that a mistake is named by its line
        wiring.action(_scope(problem), model, ("policy", "action"), read.size)
    elif read.size != inputs:
        raise InputError(
            f"{path}: the shape does not fit: it gives {read.size} numbers for {inputs} inputs. "
            "Say how the inputs follow from them under `policy.action`. If they score the "
            "actions, argmax(output) is the number of the best."
        )
    elif read.is_unclear_choice and any(
        isinstance(given, dict) for given in problem.document["inputs"].values()
    ):
        raise InputError(
            f"{path}: its output is computed from an ArgMax, and may be the numbers of the actions "
            "or their values. Say how the inputs follow from it under `policy.action`."
        )
    elif read.choices:
        texts["action"] = _chosen_values(problem, read.choices, path)
    elif seen is None and read.head is None:
        return as_cost(read.network), name
    document = _standing_alone(problem, **{"action": wiring.OUTPUT} | texts)
    head = {"head": read.head} if read.head else {}
    return document | {"network": read.network.to_document(), **head}, name


def _chosen_values(problem: Problem, choices: int, path: Path) -> Document:
    """Action k stands for an input's k-th value, as in a `Discrete` space."""
    action, box = {}, problem.model.inputs
    for place, (name, given) in enumerate(problem.document["inputs"].items()):
        index = f"{wiring.OUTPUT}[{place}]"
        if isinstance(given, dict) and len(values := given["values"]) == choices:
            cases = (
                f"({value}) if {index} < {k + 0.5} else " for k, value in enumerate(values[:-1])
            )
            action[name] = f"{''.join(cases)}({values[-1]})"
        elif isinstance(given, list) and box.inner[:, place].tolist() == [0, choices - 1]:
            action[name] = index
        else:
            raise InputError(
                f"{path}: it gives the number of one of {choices} actions. List what they are, as "
                f"in `{name}: {{values: [...]}}`, or say under `policy.action` how {name} follows "
                f"from {index}."
            )
    return action


def as_cost(network: Network) -> Document:
    """The stored controller whose input is the allowed one nearest to this network's output."""
    identity = np.eye(len(network.layers[-1][1]))
    return network.before(-identity, 0.0).to_document() | {"Q": identity.tolist()}


def _scope(problem: Problem) -> Scope:
    return declared(copy.deepcopy(problem.document | problem.wiring), problem.source)[0]


def _wired(network: Document, problem: Problem) -> Document:
    texts = {"action": wiring.OUTPUT} | problem.wiring.get("policy", {})
    texts.pop("output", None)
    if "observation" in texts:
        texts["observation"], _ = wiring.flattened(_scope(problem), ("policy", "observation"))
    return _standing_alone(problem, **texts) | {"network": network}


def _standing_alone(problem: Problem, **texts: object) -> Document:
    definitions = wiring.used_definitions(problem.document, list(texts.values()))
    return {"kind": Policy.kind, "definitions": definitions, **texts}


def traced(
    label: str, function: Callable[..., object], model: Model, names: list[str], scales: np.ndarray
) -> tuple[Document, Document]:
    """A JAX function of the state as definitions and equations, held against plain calls."""
    load_jax()
    from cegis.language.tracing.agreement import require_same_values
    from cegis.language.tracing.calling import in_state_order
    from cegis.language.tracing.tracer import Tracer

    tracer = Tracer(states := list(model.states.names))
    equations = tracer.equations(label, function, [states], names)
    texts = {"definitions": tracer.definitions, "equations": dict(equations)}
    scope = Stored(texts, (), model, Source(label), read_barrier).scope(texts)
    program = scope.builder.program([scope.number(("equations", name)) for name in names])
    ordered = in_state_order(label, function, names)
    require_same_values(model, label, ordered, program, [model.states], scales)
    return tracer.definitions, equations
