"""The second prover: Arb and exact fractions only, and no code shared with the first."""

from .certificate import broken_claims, is_doomed

__all__ = ["broken_claims", "is_doomed"]
