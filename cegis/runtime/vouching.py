"""Where `filter` raises, in place of returning an input that promises nothing."""

import numpy as np

from cegis.runtime.status import FilterError, FilterStatus
from cegis.support.types import Tensor
from cegis.system.variables import Box

_OUTSIDE = int(FilterStatus.OUTSIDE)


def vouched(box: Box, x: Tensor, u: Tensor, status: Tensor) -> Tensor:
    """u, unless a status promises nothing. The error then names the worst of the states x."""
    # As a plain number, since NumPy takes microseconds to compare with an enum.
    worst = int(status.max(initial=0) if status.ndim else status)
    if worst < _OUTSIDE:
        return u
    states = np.broadcast_to(x, (*status.shape, len(box))).reshape(status.size, -1)
    where = box.describe(states[int(np.argmax(status))])
    if worst == FilterStatus.BROKEN:
        raise FilterError(f"The certificate is false at {where}. Run `cegis check` on it.")
    raise FilterError(
        f"The state {where} is outside the certified set, or cannot be proven inside it, so "
        "nothing is promised. `filter_with_status` returns the controller's input all the same."
    )
