"""The second prover: Arb and exact fractions only, and no code shared with the first."""

from .certificate import broken_claims, is_doomed
from .description import describe
from .search import Finding, prove

__all__ = ["Finding", "broken_claims", "describe", "is_doomed", "prove"]
