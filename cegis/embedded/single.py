"""A certificate made ready for single precision, or refused.

The filter in float32 is sound whatever this finds, as it checks each input in intervals that are
rounded outward. What is asked here is whether those checks pass often enough to keep the set.
"""

from dataclasses import replace

import numpy as np

from cegis.certificate import Certificate
from cegis.embedded.trials import Trials
from cegis.errors import InputError, quoted
from cegis.runtime.backup_set import BackupSet
from cegis.runtime.status import FilterStatus
from cegis.runtime.step_check import StepCheck
from cegis.system.model import Model

FLOAT32 = np.dtype(np.float32)
_LEAST_SHARE, _MOST_LAPSES = 0.95, 1e-3
_STATES, _FLIGHTS, _STEPS = 512, 32, 128
_COARSEST = 2.0**-10  # a step between two floats, as a share of a variable's half-range
_LARGEST = 1e30  # that leaves room to compute with
_REMEDY = (
    "Export it without --float32, or state the problem in variables that are near 0 and of "
    "like size, and certify it again."
)


def for_float32(certificate: Certificate) -> Certificate:
    """Tubes then allow for the rounding of the backup's input in float32.

    A wider allowance only widens them, and each call checks that its input is within it.
    """
    model, kept = certificate.problem.model, certificate._set
    _require_fine_steps(model)
    if not (isinstance(kept, BackupSet) and len(model.inputs)):
        return certificate
    tubes, x = kept.tubes(np, FLOAT32), model.states.sample(np.random.default_rng(0), 4096)
    check = StepCheck(model, kept.candidate, kept.claim, tubes.intervals)
    with np.errstate(all="ignore"):
        low, high = tubes.backup_input(tubes.intervals.joined(check.state(list(x.T))))
    # Not the widest: across a jump, the enclosure is as wide as the jump.
    widths = np.quantile(np.nan_to_num(high - low, posinf=0), 0.99, axis=1)
    rounding = tuple(np.maximum(kept.backup.rounding, widths).tolist())
    return replace(certificate, backup=replace(kept.backup, rounding=rounding))


def _require_fine_steps(model: Model) -> None:
    box = model.states + model.inputs
    for name, ends, half in zip(box.names, box.outer.T, box.half, strict=True):
        size = np.abs(ends).max()
        if size > _LARGEST or (half and max(size * 2.0**-23, 1 / _LARGEST) > _COARSEST * half):
            raise InputError(
                f"--float32: single precision is too coarse for {quoted(name)}, which ranges over "
                f"[{ends[0]:.10g}, {ends[1]:.10g}]. {_REMEDY}"
            )


def require_that_it_keeps_the_set(trials: Trials) -> None:
    rng = np.random.default_rng(0)
    if not len(x := trials.members(_STATES, rng)):
        raise InputError(f"--float32: no state of the set was found to try it on. {_REMEDY}")
    kept = trials.answers(x, trials.stored.control(x)).status < FilterStatus.OUTSIDE
    if kept.mean() < _LEAST_SHARE:
        raise InputError(
            f"--float32: single precision cannot keep this set. It finds a safe input at only "
            f"{kept.sum()} of {len(x)} states of it, and {_LEAST_SHARE:.0%} are needed. {_REMEDY}"
        )
    calls = trials.flown(x[kept][:_FLIGHTS], _STEPS, rng)
    vouched = calls.status < FilterStatus.OUTSIDE
    lapses = vouched[:-1] & ~vouched[1:] & (calls.x[1:] != calls.x[0]).any(2)
    if lapses.mean() > _MOST_LAPSES:
        where = trials.model.states.describe(calls.x[1:][lapses][0], 7)
        raise InputError(
            f"--float32: single precision cannot keep this set. In flight it lost the state in "
            f"{lapses.sum()} of {lapses.size} steps, as at {where}. {_REMEDY}"
        )
