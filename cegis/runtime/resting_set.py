"""The set of a certificate whose home is placed at run time: all that comes to rest unharmed."""

from dataclasses import dataclass, replace

from cegis.candidate.rest import Rest
from cegis.runtime.anchor import Anchors
from cegis.runtime.backup_set import BackupSet
from cegis.runtime.world import World
from cegis.support.types import ArrayModule, Tensor
from cegis.tubes.tube import Tubes


@dataclass(frozen=True, eq=False)
class RestingSet(BackupSet):
    @property
    def rest(self) -> Rest:
        assert self.backup.rest is not None
        return self.backup.rest

    def tubes_in(self, world: World, x: Tensor) -> Tubes:
        """In JAX, for one state."""
        import jax.numpy as jnp

        from cegis.runtime.obstacles import Clearance

        tubes = replace(self, model=self.model.at(world.live)).tubes(jnp, x.dtype)
        if self.model.obstacles is None:
            return tubes
        return replace(tubes, obstacles=Clearance(self.model, tubes.intervals, world, x))

    def control(self, xp: ArrayModule, x: Tensor) -> Tensor:
        """Which anchors are clear depends on the world, so where one is needed this only brakes."""
        brake = super().control(xp, x)
        if self.rest.drifts or not (self.rest.free and len(brake)) or self.model.needs_world:
            return brake
        anchors, x = Anchors(self.tubes(xp, x.dtype), self.rest), self.wrapped(xp, x)
        anchor, holds = anchors.searched(x)
        return xp.where(holds, anchors.control(x, anchor), brake)

    def _is_known(self, xp: ArrayModule, x: Tensor) -> Tensor:
        """The proof of `safe` knows no obstacles, and a world may be wrong."""
        return self.is_safe(xp, x) & (not self.model.needs_world)

    def _is_proven(self, x: Tensor, wanted: Tensor, world: World) -> Tensor:
        import jax.numpy as jnp

        tubes, column = self.tubes_in(world, x), self.wrapped(jnp, x[:, None])
        is_in = self.is_safe(jnp, column)[0] & (world.count == 0)
        if not self.rest.drifts:
            is_in |= Anchors(tubes, self.rest).searched(column)[1][0]
        wanted &= world.is_valid(jnp, self.model)
        return wanted & (is_in | self._comes_home(tubes, x, wanted & ~is_in))
