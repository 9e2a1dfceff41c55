"""What `cegis export` writes."""

import hashlib
import json
import warnings
from pathlib import Path

import numpy as np

from cegis.certificate import Certificate
from cegis.embedded import names
from cegis.embedded.interface import MARK, Interface
from cegis.errors import InputError
from cegis.support import limits
from cegis.support.files import PathLike, certificate_at, read_bytes, write_atomically


def stored_bytes(certificate: Certificate | PathLike) -> bytes:
    if isinstance(certificate, Certificate):
        return (json.dumps(certificate.to_dict()) + "\n").encode()
    return read_bytes(certificate_at(certificate), limits.STORED_BYTES)


def write_files(given: Certificate | PathLike, path: Path, prefix: str) -> None:
    if path.suffix != ".c":
        raise InputError(f"{path}: the file's name must end in .c.")
    certificate = given if isinstance(given, Certificate) else Certificate.load(given)
    names.require_a_c_name(prefix)
    interface = Interface(
        certificate, hashlib.sha256(stored_bytes(given)).hexdigest(), np.dtype(float)
    )
    write_atomically(path, names.prefixed(interface.source(), prefix))
    if _is_anothers(header := path.with_suffix(".h")):
        warnings.warn(
            f"{header} is not from cegis, so it was kept. Remove it to get a header.", stacklevel=3
        )
    else:
        write_atomically(header, names.prefixed(interface.header(), prefix))


def _is_anothers(path: Path) -> bool:
    return path.is_file() and not read_bytes(path, 2**30).startswith(MARK.encode())
