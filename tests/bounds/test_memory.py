"""A device that runs out of memory, played by a function that says what XLA would."""

import jax
import numpy as np
import pytest

from cegis.arithmetic.bounds.compiled import in_batches
from cegis.errors import ResourceError


def holding(most, message="RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8GiB"):
    def double(x):
        if len(x) > most:
            raise jax.errors.JaxRuntimeError(message)
        return 2 * x

    return double


def test_the_batch_is_halved_until_it_fits():
    assert (in_batches(holding(64), 1024, np.arange(100)) == 2 * np.arange(100)).all()


def test_what_never_fits_is_called_by_its_name():
    with pytest.raises(ResourceError, match="out of memory"):
        in_batches(holding(8), 1024, np.arange(100))
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        in_batches(holding(8, "INTERNAL: another fault"), 1024, np.arange(100))
