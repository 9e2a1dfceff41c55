"""The set of a certificate with a backup: home, the safe set, and all that tubes bring home."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cegis.arithmetic.algebra import Floats
from cegis.arithmetic.intervals import DOUBLE, SINGLE, Intervals
from cegis.candidate.backup import Backup
from cegis.runtime.arrays import for_precision, full_products, in_fixed_batches
from cegis.runtime.certified_set import CertifiedSet
from cegis.runtime.step_check import StepCheck
from cegis.runtime.world import World
from cegis.support.environment import (
    STRICT_XLA,
    lenient,
    load_jax,
    pinned_for_a_call,
    require_no_fast_math,
)
from cegis.support.types import ArrayModule, Tensor
from cegis.system.closed_loop import Controller
from cegis.tubes.tube import NEVER, Recovery, Tubes


class _Compiled(dict[bool, Callable[..., Tensor]]):
    def __deepcopy__(self, _: object) -> "_Compiled":
        """A copy of the set, made for another precision, is still the same set."""
        return self


@dataclass(frozen=True, eq=False)
class BackupSet(CertifiedSet):
    backup: Backup
    _compiled: _Compiled = field(default_factory=_Compiled)

    @property
    def controller(self) -> Controller | None:
        return self.backup.controller(self.candidate)

    def tubes(self, xp: ArrayModule, dtype: np.dtype) -> Tubes:
        recovery = Recovery(self.model, self.candidate, self.claim.level, self.backup)
        return Tubes(recovery, Intervals(xp, DOUBLE if dtype == np.float64 else SINGLE))

    def is_safe(self, xp: ArrayModule, x: Tensor) -> Tensor:
        """The proof of `safe` has brought all such states home."""
        x = self.wrapped(xp, x)
        return self.in_box(xp, x) & (self.model.safe.run(Floats(xp), x)[0] <= 0)

    def barrier(self, xp: ArrayModule, x: Tensor, world: Tensor = None) -> Tensor:
        """Home's barrier, cut down to the level on the set, and above the level elsewhere."""
        height, level = super().barrier(xp, x), self.claim.level
        above = xp.maximum(height, level * (1 - 1e-6) + 1e-30)
        return xp.where(self.contains(xp, x, world), xp.minimum(height, level), above)

    def contains(self, xp: ArrayModule, x: Tensor, world: Tensor = None) -> Tensor:
        """`world` has a column for each state, as `World.vector` makes it."""
        known = self._is_known(xp, x)
        wanted = ~known & self.in_box(xp, self.wrapped(xp, x))
        world = World.missing(np, self.model).vector(np)[:, None] if world is None else world
        worlds = xp.broadcast_to(world, (len(world), x.shape[1])).T
        if xp is not np:
            require_no_fast_math()
            rows = load_jax().lax.stop_gradient((x.T, wanted[:, None], worlds))
            return known | self._prover(False)(*rows)[:, 0]
        if wanted.any():
            with pinned_for_a_call():
                rows = x.T[wanted], np.ones((1, 1), bool), worlds[wanted]
                known[wanted] = in_fixed_batches(self._prover(True), *rows)[:, 0]
        return known

    def _is_known(self, xp: ArrayModule, x: Tensor) -> Tensor:
        """To be in the set, with no tube."""
        return super().contains(xp, x) | self.is_safe(xp, x)

    def _is_proven(self, x: Tensor, wanted: Tensor, world: World) -> Tensor:
        """In JAX, for one state. False at once unless it is `wanted`."""
        return self._comes_home(self.tubes(load_jax().numpy, x.dtype), x, wanted)

    def _comes_home(self, tubes: Tubes, x: Tensor, wanted: Tensor) -> Tensor:
        from cegis.tubes.compiled import arrival

        state = StepCheck(self.model, self.candidate, self.claim, tubes.intervals).state(x[:, None])
        return arrival(tubes, tubes.intervals.joined(state), wanted) != NEVER

    def _prover(self, is_ours: bool) -> Callable[..., Tensor]:
        """Of rows of states, flags and worlds. Options are refused within the caller's jit."""
        if is_ours not in self._compiled:
            jax = load_jax()

            def one(x: Tensor, wanted: Tensor, world: Tensor) -> Tensor:
                kept = for_precision(jax.numpy, self)
                return kept._is_proven(x, wanted[0], World.of(self.model, world))[None]

            def many(x: Tensor, wanted: Tensor, worlds: Tensor) -> Tensor:
                with full_products(jax.numpy), lenient():
                    x, worlds = (part.astype(jax.numpy.result_type(float)) for part in (x, worlds))
                    if len(x) == 1:
                        return one(x[0], wanted[0], worlds[0])[None]
                    return jax.vmap(one)(x, wanted, worlds)

            self._compiled[is_ours] = jax.jit(
                many, compiler_options=STRICT_XLA if is_ours else None
            )
        return self._compiled[is_ours]
