"""Trees of dicts, lists and arrays as numbered files: atomic, checksummed, and without pickle."""

import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cegis.errors import InputError, ResourceError
from cegis.support.files import write_atomically
from cegis.support.types import Document, Tensor

FORMAT = 3  # 2 renames a field of the stage, and 3 adds fields that have defaults
_KEPT = 2


def _numbered(folder: Path) -> list[Path]:
    return sorted(folder.glob("[0-9]" * 8 + ".npz"))


def save(folder: Path, tree: Document) -> None:
    arrays: Document = {}

    def set_aside(array: Tensor) -> dict[str, str]:
        arrays[name := f"array{len(arrays)}"] = np.asarray(array)
        return {"$array": name}

    text = json.dumps({"format": FORMAT, "state": tree}, default=set_aside)
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(text.encode(), np.uint8), **arrays)
    older = _numbered(folder)
    write_atomically(
        folder / f"{int(older[-1].stem) + 1 if older else 1:08d}.npz", buffer.getvalue()
    )
    for path in older[: max(len(older) + 1 - _KEPT, 0)]:
        path.unlink()


def load(folder: Path, warn: Callable[[str], None]) -> Document | None:
    """The newest tree that is whole, or None."""
    for path in reversed(_numbered(folder)):
        try:
            stored = _read(path)
        except (zipfile.BadZipFile, ValueError, EOFError, KeyError, NotImplementedError, OSError):
            warn(f"{path} is damaged, so the run continues from the state before it.")
            path.rename(path.with_suffix(".damaged"))
            continue
        if stored["format"] == 1:
            return _from_format_1(stored["state"])
        if stored["format"] not in range(2, FORMAT + 1):
            raise InputError(
                f"{path}: has format {stored['format']}, and this release reads up to {FORMAT}. "
                "Upgrade cegis."
            )
        return stored["state"]
    return None


def _from_format_1(state: Document) -> Document:
    state["stage"]["volume_weight"] = state["stage"].pop("pressure")
    return state


def _read(path: Path) -> Document:
    try:
        data = path.read_bytes()
    except OSError as error:  # says nothing about the file's content
        raise ResourceError(f"{path}: cannot be read ({error.strerror}). Try again.") from None
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if arrays.zip.testzip():
            raise zipfile.BadZipFile

        def put_back(node: Document) -> object:
            return arrays[node["$array"]] if "$array" in node else node

        return json.loads(arrays["tree"].tobytes(), object_hook=put_back)
