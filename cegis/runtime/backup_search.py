"""The filter of a certificate with a backup, at one state.

An input passes if it lands in home, or if the tube from its successors is proven.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.candidate.claims import Claim
from cegis.runtime import memory as remembered
from cegis.runtime.actuator import Actuator
from cegis.runtime.backup_set import BackupSet
from cegis.runtime.status import FilterStatus
from cegis.runtime.step_check import StepCheck
from cegis.runtime.tube_search import MOST_TUBES, TubeSearch
from cegis.runtime.world import World
from cegis.tubes.tube import NEVER


@dataclass(frozen=True, eq=False)
class BackupSearch:
    kept: BackupSet
    output: np.dtype | None = None  # by default, the state's precision

    def __call__(
        self,
        x: Array,
        wanted: Array,
        memory: Array,
        world: World | None = None,
        budget: Array | int = MOST_TUBES,
    ) -> Array:
        """The input, the status and the next memory, in one array."""
        kept, model, column = self.kept, self.kept.model, list(x[:, None])
        actuator, tubes = Actuator(model, self.output or x.dtype, x), kept.tubes(jnp, x.dtype)
        # Decay is home's matter. The whole set is only kept.
        check = StepCheck(model, kept.candidate, Claim(kept.claim.level, 1.0), tubes.intervals)
        ceiling, beyond = check.start(column)
        own = actuator.allowed(kept.control(jnp, x[:, None])[:, 0].astype(x.dtype))
        known, may_be_home = ~jnp.isnan(wanted).any(), beyond[0] <= 0
        start = actuator.allowed(jnp.where(known, wanted, own))
        noise = [list(ends[:, None].astype(x.dtype)) for ends in model.noise.outer]
        checked = jax.jit(lambda u: check.excess(column, list(u[:, None]), ceiling, *noise))
        stays_home = checked(start)[0][0] <= 0
        stays_home &= may_be_home & known & actuator.allows(start)

        def beyond_home() -> tuple[Array, Array, Array]:
            search = TubeSearch(tubes, actuator, check, x, own, budget)
            states = check.true_states(column)
            # Under vmap both branches run, so no loop below may start without need.
            active = ~stays_home & (check.off_limits(column)[0] <= 0)
            # Single precision tests `safe` too roughly, and may round more than its proof allows.
            is_safe = kept.is_safe(jnp, x[:, None])[0] & (x.dtype == np.float64)
            if model.errors:  # a measurement in the safe set may stand for a state outside it
                is_safe &= model.safe.run(tubes.intervals, states)[0].high[0] <= 0
                active &= ~(model.hazard.run(tubes.intervals, states)[0].high[0] < 0)
            is_known = remembered.holds(model, memory, x) | is_safe
            is_near = search.is_near_backup()  # as the tubes that brought a known state home allow
            covered, lands_home = may_be_home | (is_known & is_near), jnp.zeros((), bool)
            # Home's proof allows for the rounding of double precision only: see `InputSearch`. So
            # there a check vouches, and a remembered tube only where it cannot yet have ended.
            if actuator.dtype != np.float64:
                on, lands_home = tubes.intervals, may_be_home & (checked(own)[0][0] <= 0)
                height = on.largest(kept.candidate.barrier.pieces(on, states)).low[0]
                is_away = ~may_be_home & (height > kept.claim.level * (1 - 4 * on.precision.unit))
                covered = lands_home | (is_away & is_known & is_near)
            if model.steered:  # nor does it forbid an escape to the unsafe set
                _, failure, escape = checked(own)
                covered &= ~may_be_home | (escape[0] <= 0)
            u, has_passed, steps = search.filtered(wanted, active, covered)
            proven = steps != NEVER
            vouched = active & actuator.allows(own) & (covered | proven)
            status = jnp.where(vouched, FilterStatus.FALLBACK, FilterStatus.OUTSIDE)
            if not model.errors and actuator.dtype == np.float64:
                calm = list(model.noise.middle[:, None])
                fails = check.guess(column, list(own[:, None]), ceiling.high, calm)[0] > 1e-6
                fails &= ~(failure[0] <= 0) if model.steered else True
                status = jnp.where(may_be_home & fails, FilterStatus.BROKEN, status)
            status = jnp.where(has_passed, FilterStatus.ADJUSTED, status).astype(x.dtype)
            # That a state may be home is nothing to remember: it may as well be lost.
            is_sure = proven | lands_home | (is_known & is_near) | (not model.errors)
            return u, status, is_sure

        adjusted = jnp.asarray(FilterStatus.ADJUSTED, x.dtype)
        u, status, is_sure = jax.lax.cond(
            stays_home, lambda: (start, adjusted, stays_home), beyond_home
        )
        status = jnp.where((status == adjusted) & (u == wanted).all(), 0, status)
        after = remembered.after(check, x, u, is_sure & (status < FilterStatus.OUTSIDE))
        return jnp.concatenate([u, status[None], after])
