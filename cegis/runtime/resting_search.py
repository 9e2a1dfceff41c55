"""The filter of a certificate whose home is placed at run time, at one state.

Every input that passes has a tube of its own, in the world of this call. If none does, the backup
is applied. That is safe if its own tube is proven, or if the last call's tube still holds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cegis.arithmetic.constants import ONE
from cegis.arithmetic.program import Builder
from cegis.candidate.claims import Claim
from cegis.runtime import memory as remembered
from cegis.runtime import world as worlds
from cegis.runtime.actuator import Actuator
from cegis.runtime.anchor import Anchors
from cegis.runtime.backup_set import BackupSet
from cegis.runtime.obstacles import were_allowed_for
from cegis.runtime.resting_set import RestingSet
from cegis.runtime.status import FilterStatus
from cegis.runtime.step_check import StepCheck
from cegis.runtime.tube_search import MOST_TUBES, TubeSearch
from cegis.runtime.world import World
from cegis.system.model import Model
from cegis.system.variables import Box
from cegis.tubes.tube import NEVER, Tubes

_HOLDING = -1  # in place of the steps that are left: the plant is in home, at the anchor


class _Plan(NamedTuple):
    """An input, and what is known after it."""

    u: Array
    is_safe: Array
    steps: Array  # of the brake, after which the plant is slow enough to be anchored where it is
    anchor: Array


def memory_length(model: Model) -> int:
    return remembered.length(model) + 1 + len(model.states) + worlds.length(model)


@dataclass(frozen=True, eq=False)
class RestingSearch:
    kept: RestingSet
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
        kept, column = self.kept, list(x[:, None])
        world = World.missing(jnp, kept.model) if world is None else world
        world = World(*(jnp.asarray(part, x.dtype) for part in world))
        tubes, is_valid = kept.tubes_in(world, x), world.is_valid(jnp, kept.model)
        actuator = Actuator(tubes.model, self.output or x.dtype, x)
        check = StepCheck(tubes.model, kept.rest.braking, Claim(0.0, 1.0), tubes.intervals)
        brake = actuator.allowed(BackupSet.control(kept, jnp, x[:, None])[:, 0].astype(x.dtype))
        search, active = (
            TubeSearch(tubes, actuator, check, x, brake, budget),
            check.off_limits(column)[0] <= 0,
        )
        # With one tube, the wanted input gets it only if the memory can stand in for the brake's.
        spared = jnp.zeros((), bool)
        if budget is not MOST_TUBES:
            spared = self._is_known(search, memory, world, jnp.asarray(budget <= 1))
            spared &= (budget <= 1) & search.is_near_backup()
        u, has_passed, steps = search.filtered(wanted, active & is_valid, spared)
        proven = _Plan(u, steps != NEVER, (steps - 1).astype(x.dtype), x)
        plan = jax.lax.cond(
            has_passed, lambda: proven, lambda: self._backup(search, proven, memory, world)
        )
        is_safe = plan.is_safe & active & is_valid & actuator.allows(plan.u)
        u = jnp.where(is_safe, plan.u, brake)
        status = jnp.where((u == wanted).all(), FilterStatus.UNCHANGED, FilterStatus.ADJUSTED)
        status = jnp.where(has_passed, status, FilterStatus.FALLBACK)
        status = jnp.where(is_safe, status, FilterStatus.OUTSIDE)
        status = jnp.where(is_valid, status, FilterStatus.INVALID).astype(x.dtype)
        after = remembered.after(check, x, u, is_safe), plan.steps[None], plan.anchor
        return jnp.concatenate([u, status[None], *after, world.vector(jnp)])

    def _is_known(self, search: TubeSearch, memory: Array, world: World, wanted: Array) -> Array:
        """Whether the last call's plan holds in this world. With obstacles, only if `wanted`."""
        model, unit = search.tubes.model, search.tubes.intervals.precision.unit
        first = remembered.length(model)
        before = World.of(model, memory[first + 1 + len(search.x) :])
        is_known = remembered.holds(model, memory[:first], search.x)
        is_known &= (before.live == world.live).all()
        if not model.obstacles:
            return is_known
        return jax.lax.cond(
            is_known & wanted,
            lambda: were_allowed_for(model, unit, before, world),
            lambda: jnp.zeros((), bool),
        )

    def _backup(self, search: TubeSearch, fresh: _Plan, memory: Array, world: World) -> _Plan:
        """`fresh` has the brake's input, and what its own tube has shown."""
        tubes, x, model, rest = search.tubes, search.x, search.tubes.model, self.kept.rest
        first = remembered.length(model)
        left, anchor = memory[first], memory[first + 1 : first + 1 + len(x)]
        is_known = self._is_known(search, memory, world, ~(rest.drifts & fresh.is_safe))
        # The remembered tube allowed for the brake's rounding. So does the proof of a cone.
        goes_on = is_known & search.is_near_backup() & (rest.drifts | (left > 0))
        plan = _chosen(fresh.is_safe, fresh, _Plan(fresh.u, goes_on, left - 1, x))
        if rest.drifts:
            return plan
        anchors, here = Anchors(tubes, rest), self.kept.wrapped(jnp, x[:, None])
        is_held, anchor = is_known & (left <= 0), jnp.where(left == 0, here, anchor[:, None])
        found, holds = anchors.searched(here)
        # It keeps its anchor, or it would creep; but near harm it takes one that is further off.
        stays = is_held & (~holds | anchors.is_roomy(anchor))[0]
        anchor = jnp.where(stays, anchor, found)
        u = search.actuator.allowed(anchors.control(here, anchor)[:, 0])
        is_safe = stays | holds[0]
        # Home's proof allows for the rounding of double precision only: see `InputSearch`.
        if search.actuator.dtype != np.float64:
            is_safe &= self._stays_home(tubes, anchors.seen(here, anchor), here, u)
        return _chosen(
            is_safe, _Plan(u, is_safe, jnp.asarray(_HOLDING, x.dtype), anchor[:, 0]), plan
        )

    def _stays_home(self, tubes: Tubes, seen: Array, x: Array, u: Array) -> Array:
        """One step in intervals, in the box of home's proof."""
        rest, model, on = self.kept.rest, tubes.model, tubes.intervals
        # `seen` errs by a few roundings of these sizes, which count as errors of measurement.
        slack = 32 * on.precision.unit * (np.abs(model.states.outer).max(0) + np.abs(rest.centre))
        sizes = model.error_sizes + slack * rest.is_free
        errors = Box.of(model.states.names, np.stack([0 * sizes, sizes])).ends
        never = Builder().program([ONE])
        home = Model(
            Box.of(model.states.names, rest.centre + np.outer([-1, 1], rest.reach) * (1 - 1e-9)),
            model.inputs,
            model.disturbances,
            model.input_set,
            model.dynamics,
            never,
            never,
            never,
            errors=tuple((axis, size) for axis, (_, size) in enumerate(errors) if sizes[axis]),
        )
        check = StepCheck(home, rest.home, Claim(self.kept.claim.level, 1.0), on)
        noise = [list(ends[:, None].astype(x.dtype)) for ends in home.noise.outer]
        ceiling = check.start(list(seen))[0]
        return check.excess(list(seen), list(u[:, None]), ceiling, *noise)[0][0] <= 0


def _chosen(is_first: Array, a: _Plan, b: _Plan) -> _Plan:
    return _Plan(*(jnp.where(is_first, p, q) for p, q in zip(a, b, strict=True)))
