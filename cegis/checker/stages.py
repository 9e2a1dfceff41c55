"""The order in which the claims of a certificate with a backup are proven."""

from collections.abc import Callable
from dataclasses import replace

from .certificate import load, serialise
from .claims import claims_of
from .document import Document
from .plans import Plan, plans
from .search import Finding


def prove(
    document: Document,
    in_batches: bool,
    attempt: Callable[[list[Plan]], Finding],
    earlier: Document | None,
) -> Finding:
    """`attempt` tries plans in turn. Saved work of one stage shows how those before it ended."""
    text = serialise(document)
    claims = claims_of(load(text).system)
    gate = attempt([Plan(text, ("gate",), False, in_batches, True, True)])
    if gate.verdict != "certified":
        return gate
    # Without its backup, the certificate claims that `safe` lies in home, which needs no tube.
    inside = attempt(plans({**document, "backup": None}, in_batches))
    if inside.verdict == "certified":
        return replace(inside, reason=gate.reason)
    home = attempt(plans(document, in_batches, tuple(c for c in claims if c != "safe")))
    if home.verdict != "certified":
        return home
    return replace(home, verdict="inconclusive", reason="No proof: `safe` does not fit in home.")
