"""What the filter did. The C export returns the same codes."""

from enum import IntEnum


class FilterStatus(IntEnum):
    UNCHANGED = 0  # the wanted input keeps the claims
    ADJUSTED = 1  # a nearby input does
    FALLBACK = 2  # the certified controller's own input
    OUTSIDE = 3  # no input is proven safe here, as a rule since the state is outside the set
    BROKEN = 4  # even the controller's input fails here, so the certificate is false
    INVALID = 5  # a live value or an obstacle is not as the problem allows; the backup's input


class FilterError(ValueError):
    """The filter has no input that keeps the claims; as a rule, the state is outside the set."""
