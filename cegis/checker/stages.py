"""The order in which the claims of a certificate with a backup are proven."""

from collections.abc import Callable
from dataclasses import replace

from .budget import is_late
from .certificate import load, serialise
from .claims import claims_of
from .document import Document
from .extensions import extension
from .plans import Plan, plans
from .search import Finding, all_proven


def prove(
    document: Document,
    in_batches: bool,
    attempt: Callable[[list[Plan]], Finding],
    earlier: Document | None,
) -> Finding:
    """`attempt` tries plans in turn. Saved work of one stage shows how those before it ended."""
    whole = Plan(serialise(document), ("gate",), False, in_batches, True, True)
    certificate, findings = load(whole.text), list[Finding]()
    rest = tuple(claim for claim in claims_of(certificate.system) if claim != "safe")
    home = plans(document, in_batches, rest)
    finest = [plan.text for plan in home if plan.is_finest]
    tubes = [
        Plan(text, ("safe",), False, in_batches, text in finest, text in finest, by_tubes=True)
        for text in dict.fromkeys([whole.text, *finest])
    ]

    def is_saved(ways: list[Plan]) -> bool:
        return bool(earlier) and extension("saved:place_of")(ways, earlier) is not None

    def holds(ways: list[Plan]) -> bool:
        findings.append(attempt(ways))
        return findings[-1].verdict == "certified"

    def ended(reason: str = "") -> Finding:
        method = "batches" if any(found.method == "batches" for found in findings) else "arb"
        last, cells = findings[-1], sum(found.cells for found in findings)
        return replace(last, reason=reason or last.reason, cells=cells, method=method)

    assert certificate.backup
    placed = certificate.backup.rest
    # An anchored home takes over from the backup, so there the gate need not be shut.
    if (not placed or placed.drifts) and not holds([whole]):
        return ended()
    if placed:
        is_apart = document["backup"]["rest"].get("barrier") is not None
        if is_apart and not holds(plans({**document, "backup": None}, in_batches)):
            return ended()
        if "assumed" in rest and not holds([whole._replace(claims=("assumed",))]):
            return ended()
        findings.append(extension("resting:home_finding")(document, in_batches, attempt))
        has_safe = document["problem"].get("safe") is not None
        if findings[-1].verdict != "certified" or (has_safe and not holds(tubes)):
            return ended()
        reason = "Home is proven to keep within its reach, wherever it is placed."
        reason += " So are the claims of the fixed home." * is_apart
        reason += " Tubes show that every safe state comes to rest." * has_safe
        assume = document["problem"].get("assume")
        return ended(reason if assume is None else f"{reason} That is ASSUMING that {assume}.")
    if not is_saved(home + tubes):
        # Without its backup, the certificate claims that `safe` lies in home, which needs no tube.
        if holds(plans({**document, "backup": None}, in_batches)):
            return ended(reason=all_proven(whole))
        # Going on without time would only replace the saved work.
        if document["problem"].get("safe") is None or is_late():
            return ended()
    if (is_saved(tubes) or holds(home)) and holds(tubes):
        return ended(reason=f"{all_proven(whole)} Tubes show that every safe state comes home.")
    return ended()
