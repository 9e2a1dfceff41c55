"""The second prover. It shares no code with the first, and docs/checker.md says how to audit it."""

from typing import TYPE_CHECKING

from .description import describe
from .extensions import extension
from .points import broken_claims, named_noise
from .search import Finding, prove

if TYPE_CHECKING:
    from .every_input import lost_claims
    from .members import read_state
    from .trajectories import escape
    from .viability import is_unviable
    from .viability import is_unviable as is_doomed

__all__ = [
    "Finding",
    "broken_claims",
    "describe",
    "escape",
    "is_doomed",
    "is_unviable",
    "lost_claims",
    "named_noise",
    "prove",
    "read_state",
]
_ON_DEMAND = {
    "read_state": "members:read_state",
    "lost_claims": "every_input:lost_claims",
    "escape": "trajectories:escape",
    "is_unviable": "viability:is_unviable",
    "is_doomed": "viability:is_unviable",  # its name in released versions
}


def __getattr__(name: str) -> object:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return extension(_ON_DEMAND[name])
