"""The inputs that the filter may return: those of the input set, in the precision of its output."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.runtime.arrays import for_precision
from cegis.runtime.tuning import NUMBERS
from cegis.system.model import Model


@dataclass(frozen=True, eq=False)
class Actuator:
    model: Model
    dtype: np.dtype  # of the output, which may be narrower than the filter's arithmetic

    def allows(self, u: Array) -> Array:
        return self.model.input_set.contains(self.model.inputs, u, self.dtype)

    def allowed(self, u: Array) -> Array:
        """u as it is rounded if that is in the input set, and else its projection."""
        box, near = self.model.inputs, u
        if not self.model.input_set.is_box:
            # Nearest in scaled units: the controller's own Q may be too ill-conditioned for this.
            weights, reach = (
                np.minimum(box.half.max() / box.half, 1e40) ** 2,
                NUMBERS["FAR"] * box.half,
            )
            law = for_precision(jnp, self.model.input_set.projection(np.diag(weights)))
            c = -weights * jnp.clip(u, box.middle - reach, box.middle + reach)
            near = law.solve(jnp, box, c[:, None])[:, 0].astype(u.dtype)
        u, near = self._rounded(u), self._rounded(jnp.clip(near, *box.inward(self.dtype)))
        return jnp.where(self.allows(u), u, near)

    def _rounded(self, u: Array) -> Array:
        """XLA may drop a cast that is cast back, but never this."""
        return u if u.dtype == self.dtype else jax.lax.reduce_precision(u, 8, 23)

    def scaled(self, u: Array) -> Array:
        return ((u - self.model.inputs.middle) / self.model.inputs.half).astype(u.dtype)

    def unscaled(self, u: Array) -> Array:
        return (self.model.inputs.middle + self.model.inputs.half * u).astype(u.dtype)

    @property
    def scaled_faces(self) -> np.ndarray:
        """The input constraints on scaled inputs: rows of a limit, and slopes of length 1."""
        box = self.model.inputs
        rows, limits = self.model.input_set.faces(box)
        faces = np.column_stack([limits - rows @ box.middle, rows * box.half])
        return faces / (np.linalg.norm(faces[:, 1:], axis=1, keepdims=True) + 1e-300)
