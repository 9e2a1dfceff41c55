"""The ways to prove a certificate, and the regions that each one searches."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .budget import REGION_BITS, precision
from .cells import Cell, Region
from .certificate import load, serialise
from .claims import CLAIMS, claims_of
from .document import Document
from .extensions import deferred, extension

# Kinds of barrier with a shorter proof. Each returns its regions, or None if it does not apply.
SHAPES = {"quadratic": "ellipsoid:regions", "planes": "polytope:regions"}
MOST_PLANES = 64  # With more, a model of their maximum takes too long.


class Plan(NamedTuple):
    text: str  # the certificate
    claims: tuple[str, ...]  # those that it is to prove
    by_shape: bool
    in_batches: bool
    is_finest: bool  # No plan with finer bounds on a flow follows.
    is_final: bool  # If it has regions, no other plan is tried after it.
    by_tubes: bool = False  # It proves `safe` with the backup.


def plans(document: Document, in_batches: bool, claims: tuple[str, ...] = ()) -> list[Plan]:
    """In the order in which to try them. Any one that succeeds proves `claims`, or all."""
    certificate = load(serialise(document))
    system, kind = certificate.system, certificate.kind
    claims = claims or tuple(claims_of(system))
    # Where a state jumps after the flow, the solution does not follow the chord of a step.
    shapes = [True] if kind in SHAPES and not (system.exact and system.updates) else []
    if len(document["barrier"].get("normals", ())) <= MOST_PLANES:
        shapes.append(False)
    # A polytope bounds its step on a whole box, and no shape uses that `assume` excuses a step.
    is_coarse = kind == "planes" or (system.exact and system.assumes)
    # The first prover's bounds on a flow may have been far tighter than it aimed for.
    counts = (0, 2 * system.exact.substeps) if system.exact else (0,)
    return [
        Plan(text, claims, by_shape, in_batches, finest, finest and not is_coarse)
        for by_shape in shapes
        for count in counts
        for text, finest in [(serialise(document, count), count == counts[-1])]
    ]


def uncovered(plan: Plan, found: Sequence[Region]) -> list[str]:
    """The plan's claims that would not follow from proving these regions."""
    covered = {claim for region in found for claim in (*region.claims, *region.implied)}
    return [claim for claim in plan.claims if claim not in covered]


@lru_cache(maxsize=4)
def regions(plan: Plan) -> list[Region] | None:
    """What a shape does not cover is proven on the whole box, or on the claim's own regions."""
    certificate, found = load(plan.text), list[Region]()
    system = certificate.system
    with precision(REGION_BITS):
        if plan.by_tubes:
            return extension("homing:regions")(certificate)
        if plan.by_shape:
            found = extension(SHAPES[certificate.kind])(certificate, certificate.barrier)
            if found is None:
                return None
            found = [region for region in found if set(region.claims) <= set(plan.claims)]
        rest = {claim: CLAIMS[claim].proof for claim in uncovered(plan, found)}
        if claims := tuple(claim for claim, proof in rest.items() if not isinstance(proof, str)):
            box = system.states.outer + system.disturbances.outer
            found.append(Region(box, claims, Cell, batch_test=deferred("batch.cells:Cells")))
        for proof in rest.values():
            found += extension(proof)(certificate) if isinstance(proof, str) else []
    return found
