"""Which of a graph's outputs are read."""

from typing import NamedTuple

from cegis.candidate.onnx_graph import Graph
from cegis.candidate.onnx_nodes import Unreadable
from cegis.errors import quoted, suggestion

_ACTIONS = ("action", "actions")


class Action(NamedTuple):
    """What the problem says of a policy's output."""

    name: str | None
    size: int | None  # None if `policy.action` takes any


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:12]))


def action_output(graph: Graph, action: Action) -> str:
    outputs = graph.outputs
    if action.name is not None:
        if action.name not in outputs:
            cause = f"it has no output {quoted(action.name)}, which `policy.output` names"
            raise Unreadable(cause, suggestion(action.name, outputs))
        return action.name
    called = [name for name in outputs if name.lower() in _ACTIONS]
    # An output whose size is unknown may have the right one.
    fitting = [
        name for name in outputs if action.size is None or graph.size(name) in (action.size, None)
    ]
    for found in (outputs, called or graph.integer_outputs or fitting):
        if len(found) == 1:
            return found[0]
    raise Unreadable(
        f"it is ambiguous which of its outputs {_listed(outputs)} is the action",
        "Name it in the problem, as `policy: {output: NAME}`.",
    )


def candidate_outputs(graph: Graph) -> list[str]:
    """The barrier, and then the input if there is one."""
    first, *others = graph.outputs
    if len(others) > 1 or (others and first.lower() in _ACTIONS):
        raise Unreadable(
            f"its outputs are {_listed(graph.outputs)}",
            "Export the barrier first and the input second, or give a policy with --controller.",
        )
    return graph.outputs
