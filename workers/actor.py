"""The code inside a worker.

It is sent to the cluster by value and imports nothing from this package, so that it can run, and
say what is wrong, on a node where the package is missing or has another version.
"""

import importlib
import pickle
import socket
import traceback
from typing import Any


class Worker:
    def __init__(self) -> None:
        self._pickled: dict[int, bytes] = {}
        self._shared: dict[int, Any] = {}

    def mismatch(self, versions: dict[str, str]) -> str | None:
        """How this node's packages differ from the coordinator's, if they do."""
        node = f"The Ray node {socket.gethostname()}"
        for package, expected in versions.items():
            remedy = f"Install {package} {expected} on every node."
            try:
                found = getattr(importlib.import_module(package), "__version__", "of no version")
            except Exception as error:
                return f"{node} cannot import {package} ({error}). {remedy}"
            if found != expected:
                return f"{node} has {package} {found}, and this process has {expected}. {remedy}"
        return None

    def device(self) -> str:
        import jax

        return "cpu" if jax.default_backend() == "cpu" else "gpu"

    def run(self, call: bytes, key: int, shared: bytes | None, release: tuple[int, ...]) -> bytes:
        """The pickled pair (result, exception). Raising here would look like a lost worker."""
        import cloudpickle

        for old in release:
            del self._pickled[old]
            self._shared.pop(old, None)
        if shared is not None:
            self._pickled[key] = shared
        try:
            # Unpickled on use, so that a failure reaches every task that needs the value.
            if key not in self._shared:
                self._shared[key] = pickle.loads(self._pickled[key])
            function, payload = pickle.loads(call)
            return cloudpickle.dumps((function(self._shared[key], payload), None))
        except Exception as error:
            trace = f"On a worker of {socket.gethostname()}:\n{traceback.format_exc()}"
            try:
                portable = pickle.loads(cloudpickle.dumps(error))
            except Exception:
                portable = RuntimeError(f"{type(error).__name__}: {error}")
            portable.add_note(trace)
            return cloudpickle.dumps((None, portable))
