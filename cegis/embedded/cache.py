"""Compiled filters on the disk. Finding one loads neither JAX nor the certificate's reader."""

import ctypes
import hashlib
import json
import os
import platform
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from cegis.errors import InputError, ResourceError
from cegis.support import limits
from cegis.support.environment import for_our_child, load_jax
from cegis.support.files import CERTIFICATE, PathLike, cache_folder, certificate_at, read_bytes
from cegis.support.types import Document

if TYPE_CHECKING:
    from cegis.certificate import Certificate

LIBRARY, ABOUT = "filter.so", "about.json"
BAD_INPUT, FAILED = 2, 4  # the builder's exit statuses
_PACKAGE = Path(__file__).parents[1]


def stored_bytes(certificate: "Certificate | PathLike") -> bytes:
    if isinstance(certificate, str | os.PathLike):
        return read_bytes(certificate_at(certificate), limits.STORED_BYTES)
    if not hasattr(certificate, "to_dict") or not hasattr(certificate, "claim"):
        raise InputError(f"Expected a certificate or its path, not {type(certificate).__name__}.")
    return (json.dumps(certificate.to_dict()) + "\n").encode()


def library_for(data: bytes, name: str, variant: str) -> tuple[ctypes.CDLL, Document]:
    """The filter of the certificate with these bytes, and what `build` wrote about it."""
    folder = cache_folder().absolute() / "filters" / _key(data, variant)
    if found := _loaded(folder):
        return found
    from filelock import FileLock

    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(folder / "lock"):  # of many processes that start together, one builds
            if found := _loaded(folder) or _built(folder, data, name, variant):
                return found
    with tempfile.TemporaryDirectory() as spare:  # a cache that is of no use only costs time
        if found := _built(Path(spare), data, name, variant):
            return found
    raise ResourceError(
        "The compiled filter cannot be loaded. Set CC to a compiler for this machine, and "
        "XDG_CACHE_HOME to a folder in which programs may run."
    )


def _key(data: bytes, variant: str) -> str:
    """It changes with any file of cegis, so that a correction reaches every filter."""
    stamps = [variant, sys.platform, platform.machine(), hashlib.sha256(data).hexdigest()]
    for path in sorted(_PACKAGE.rglob("*.py")):
        stamps.append(f"{(state := path.stat()).st_size} {state.st_mtime_ns}")
    return hashlib.sha256(" ".join(stamps).encode()).hexdigest()[:32]


def _loaded(folder: Path) -> tuple[ctypes.CDLL, Document] | None:
    """A library that was cut short would crash the process, so its digest is checked first."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        about = json.loads((folder / ABOUT).read_bytes())
        if about["digest"] == hashlib.sha256((folder / LIBRARY).read_bytes()).hexdigest():
            return ctypes.CDLL(str(folder / LIBRARY)), about
    return None


def _built(
    folder: Path, data: bytes, name: str, variant: str
) -> tuple[ctypes.CDLL, Document] | None:
    """In a child, unless this process has JAX anyway."""
    (copy := folder / CERTIFICATE).write_bytes(data)
    try:
        if "jax" in sys.modules:
            load_jax()
            from cegis.embedded.build import build

            build(folder, variant)
        else:
            _build_in_a_child(folder, variant)
    except InputError as error:
        raise InputError(str(error).replace(str(copy), name)) from None
    finally:
        copy.unlink()
    return _loaded(folder)


def _build_in_a_child(folder: Path, variant: str) -> None:
    command = [sys.executable, "-P", "-m", "cegis.embedded.build", str(folder), variant]
    environment = for_our_child() | {"JAX_PLATFORMS": "cpu"}
    child = subprocess.run(command, env=environment, capture_output=True, check=False)
    if child.returncode in (BAD_INPUT, FAILED):
        message = json.loads(child.stdout.splitlines()[-1])
        raise (InputError if child.returncode == BAD_INPUT else ResourceError)(message)
    if child.returncode:
        said = child.stderr.decode(errors="replace")[-2000:]
        raise ResourceError(f"Building the filter ended with status {child.returncode}.\n{said}")
