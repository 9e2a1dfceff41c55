"""Task functions, in a module that workers can import."""

import os
import signal
import time
from pathlib import Path


def add(shared, payload):
    return shared + payload


def throw(shared, error):
    raise error


def throw_unpicklable(shared, payload):
    raise _NeedsTwoArguments("left", "right")


def environment(shared, payload):
    return dict(os.environ)


def hold(folder, name):
    """Leave a file `name-PID` in the folder, and wait until it has a file `go`."""
    (folder / f"{name}-{os.getpid()}").touch()
    while not (folder / "go").exists():
        time.sleep(0.01)
    return name, os.getpid(), dict(os.environ)


def holders(folder: Path, name="*") -> list[int]:
    return [int(path.name.rpartition("-")[2]) for path in folder.glob(f"{name}-*")]


def die(folder, name):
    (folder / f"{name}-{os.getpid()}").touch()
    os.kill(os.getpid(), signal.SIGKILL)


def xla_threads(shared, payload):
    import jax.numpy as jnp

    (jnp.ones((300, 300)) @ jnp.ones((300, 300))).block_until_ready()
    names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    return sum("XLAEigen" in name for name in names)


class Witness:
    """Writes down each process in which it is unpickled, and each in which it is released."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        self.__dict__.update(state, is_copy=True)
        self._note("arrived")

    def __del__(self):
        if hasattr(self, "is_copy"):
            self._note("released")

    def _note(self, event):
        with (self.folder / event).open("a") as file:
            print(os.getpid(), file=file)


def process_id(shared, payload):
    return os.getpid()


class _NeedsTwoArguments(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")
