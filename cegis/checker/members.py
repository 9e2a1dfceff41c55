"""Confirms that one state is in the certified set."""

from collections.abc import Sequence
from dataclasses import replace
from math import isfinite

from .budget import CELL_BITS, POINT_BITS, precision
from .certificate import load, serialise
from .document import Document
from .extensions import extension
from .intervals import exactly
from .search import Finding

State = str | Sequence[float]


def read_state(document: Document, given: State) -> list[float]:
    """From numbers, or from text such as `0.1,0.2` or `v=0.2,p=0.1`. Raises ValueError.

    The values of the live parameters follow those of the states.
    """
    names = [*document["problem"]["states"], *(document["problem"].get("live") or ())]
    remedy = f"Give a finite number for each of {', '.join(names)}, in order or as name=value"
    try:
        entries: list[str | float] = list(given.split(",") if isinstance(given, str) else given)
    except TypeError:
        raise ValueError(f"the state {given!r} is not a list. {remedy}") from None
    if any(isinstance(entry, str) and "=" in entry for entry in entries):
        pairs = [str(entry).partition("=") for entry in entries]
        named = {name.strip(): value for name, _, value in pairs}
        if len(pairs) != len(names) or set(named) != set(names):
            raise ValueError(f"the state {given!r} does not name each state once. {remedy}")
        entries = [named[name] for name in names]
    if len(entries) != len(names):
        raise ValueError(f"the state {given!r} does not have {len(names)} entries. {remedy}")
    state = []
    for name, entry in zip(names, entries, strict=True):
        try:
            state.append(float(entry))
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"the state has {entry!r} for {name}. {remedy}") from None
        if not isfinite(state[-1]):
            raise ValueError(f"the state has {entry!r} for {name}. {remedy}")
    return state


def confirm(document: Document, state: list[float], in_batches: bool, proof: Finding) -> Finding:
    """`proof` is that of the certificate's claims, on which this rests."""
    try:
        is_in, why = _place(document, state, in_batches)
    except TimeoutError:
        is_in, why = False, "time ran out"
    if is_in:
        why += ", if there are no obstacles" * bool(document["problem"].get("obstacles"))
        return replace(proof, reason=f"{proof.reason} The state {state} is in the set: {why}.")
    reason = f"The state {state} is not shown to be in the set: {why}. {proof.reason}"
    return replace(proof, verdict="inconclusive", reason=reason)


def _place(document: Document, state: list[float], in_batches: bool) -> tuple[bool, str]:
    problem, x = document["problem"], list(map(exactly, state))
    if live := problem.get("live"):
        x, values = x[: -len(live)], dict(zip(live, state[-len(live) :], strict=True))
        whole = load(serialise(document)).system
        for name, value in values.items():
            # As the decimal that was typed, since the ends of its range are decimals too.
            given = whole.value(whole.scope.parse(repr(value)).expression())
            low, high = (whole.value(whole.scope.parse(end).expression()) for end in live[name])
            if not low.high <= given.low <= high.low:
                return False, f"{name} is not within its range"
        given_values = {
            **(problem.get("parameters") or {}),
            **{k: repr(v) for k, v in values.items()},
        }
        document = {**document, "problem": {**problem, "live": None, "parameters": given_values}}
    certificate = load(serialise(document))
    system, backup = certificate.system, certificate.backup
    with precision(POINT_BITS):
        if not system.states.contain(x):
            return False, "it is not within the limits of the states"
        if system.is_in("assume", x) is not True:
            return False, "it does not meet the assumption"
        is_fixed = not (backup and backup.rest)
        if is_fixed and certificate.barrier.at([value.ball() for value in x]) <= certificate.level:
            return True, "it is in home" if backup else "h is at most the level there"
        if not backup:
            return False, "h is above the level there, or too near it to tell"
        # This rests on the claim `safe`, and saves a tube.
        if system.is_in("safe", x):
            return True, "it is safe, so it comes home"
    for substeps in (0, 2 * system.exact.substeps) if system.exact else (0,):
        certificate = load(serialise(document, substeps))
        with precision(CELL_BITS):
            (outcome,) = extension("homing:follower")(certificate, in_batches)(certificate, [x])
        if not outcome.doubt:
            return True, f"its tube is in home at step {outcome.steps:,}"
    return False, extension("homing:doubt_of")(outcome)
