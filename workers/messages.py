"""What the pool and its Ray driver, a child process, say to each other."""

from dataclasses import dataclass

FAREWELL_SECONDS = 3  # that a client of ray:// gets to disconnect


@dataclass(frozen=True)
class Request:
    """The pool's first message: where to connect and what to expect there."""

    address: str
    workers: int | None
    versions: dict[str, str]
    scratch: str
    worker_environment: dict[str, str]
    gpus: bool = True  # may be asked for

    @property
    def is_client(self) -> bool:
        return self.address.startswith("ray://")


@dataclass(frozen=True)
class Run:
    """A task for an idle worker. It stays pickled on the way, so the driver imports none of it."""

    worker: int
    call: bytes
    key: int
    shared: bytes | None  # None when the worker already holds this key
    release: tuple[int, ...]


@dataclass(frozen=True)
class Resize:
    """How many workers are wanted now, and the idle ones that get no more tasks."""

    workers: int
    retired: tuple[int, ...]


@dataclass(frozen=True)
class Connected:
    workers: int
    on_gpus: bool


@dataclass(frozen=True)
class Growing:
    """An autoscaler is starting the node that the pool needs to begin."""


@dataclass(frozen=True)
class Joined:
    worker: int
    device: str


@dataclass(frozen=True)
class Answered:
    worker: int
    outcome: bytes


@dataclass(frozen=True)
class Lost:
    worker: int


@dataclass(frozen=True)
class Failed:
    message: str


Order = Run | Resize
Event = Growing | Connected | Joined | Answered | Lost | Failed
