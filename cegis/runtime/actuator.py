"""The inputs that the filter may return at one state, in the precision of its output."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import DOUBLE, SINGLE, Intervals
from cegis.runtime.arrays import for_precision
from cegis.runtime.tuning import NUMBERS
from cegis.system.model import Model


@dataclass(frozen=True, eq=False)
class Actuator:
    model: Model
    dtype: np.dtype  # of the output, which may be narrower than the filter's arithmetic
    x: Array  # the measured state

    def allows(self, u: Array) -> Array:
        """A discrete input must be the float that is nearest to one of its values."""
        model, box, actuator = self.model, self.model.inputs, self.model.actuator
        if actuator is None:
            return model.input_set.contains(box, u, self.dtype)
        continuous = jnp.where(actuator.is_discrete, box.middle.astype(u.dtype), u)
        tests = [model.input_set.contains(box, continuous, self.dtype)]
        for index, levels in actuator.levels.items():
            tests.append((u[index] == self.stored([v.value for v in levels.values])).any())
        intervals = Intervals(jnp, DOUBLE if u.dtype == np.float64 else SINGLE)
        seen = model.wrapped(intervals, list(map(intervals.given, self.x[:, None])))
        if actuator.margins:
            point = [*seen, *map(intervals.given, u[:, None])]
            low, high = intervals.joined(actuator.margins.run(intervals, point))
            tests.append(((low <= high) & (high < 0)).all())
        if actuator.permits:
            low, high = intervals.joined(actuator.permits.run(intervals, seen))
            choices = self.stored([list(map(float, choice)) for choice in actuator.choices])
            is_chosen = (jnp.stack([u[index] for index in actuator.tied]) == choices).all(1)
            tests.append((is_chosen & ((low <= high) & (high <= 0))[:, 0]).any())
        return jnp.stack(tests).all()

    def stored(self, numbers: list) -> np.ndarray:
        """As the output holds them."""
        return np.array(numbers, self.dtype).astype(self.x.dtype)

    def allowed(self, u: Array) -> Array:
        """u as it is rounded if that is allowed, and else what the actuator makes of it."""
        model, box, near = self.model, self.model.inputs, u
        if not model.input_set.is_box:
            # Nearest in scaled units: the controller's own Q may be too ill-conditioned for this.
            weights, reach = (
                np.minimum(box.half.max() / box.half, 1e40) ** 2,
                NUMBERS["FAR"] * box.half,
            )
            law = for_precision(jnp, model.input_set.projection(np.diag(weights)))
            c = -weights * jnp.clip(u, box.middle - reach, box.middle + reach)
            near = law.solve(jnp, box, c[:, None])[:, 0].astype(u.dtype)
        near = jnp.clip(near, *box.inward(self.dtype))
        if model.actuator:
            floats, command = Floats(jnp), near[:, None]
            seen = model.wrapped(floats, list(self.x[:, None]))
            near = jnp.asarray(model.actuator.inputs(floats, seen, list(command)))[:, 0].astype(
                u.dtype
            )
            # Where the limits have no value, as at a state of NaN, the ranges and values remain.
            near = jnp.where(jnp.isnan(near), model.actuator.rounded(floats, command)[:, 0], near)
            near = jnp.where(model.actuator.is_discrete, near, near.clip(*box.inward(self.dtype)))
        u, near = self._rounded(u), self._rounded(near)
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
