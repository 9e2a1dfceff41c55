"""What a problem says of the balls that are given at each call."""

from dataclasses import dataclass

from cegis.arithmetic.program import Program


@dataclass(frozen=True)
class Obstacles:
    position: Program  # of the robot's own ball, from the states
    radius: float  # of that ball, rounded up
    most: int
    harmless: Program | None  # where it holds, an obstacle that moves may touch the robot

    @property
    def dimensions(self) -> int:
        return len(self.position.outputs)

    @property
    def columns(self) -> int:
        """Of a row: the centre, the radius and the greatest speed."""
        return self.dimensions + 2
