"""The second prover: Arb and exact fractions only, and no code shared with the first."""

from .certificate import broken_claims, named_noise
from .description import describe
from .doom import is_doomed
from .search import Finding, prove
from .trajectories import escape

__all__ = ["Finding", "broken_claims", "describe", "escape", "is_doomed", "named_noise", "prove"]
