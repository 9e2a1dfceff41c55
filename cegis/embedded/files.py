"""What `cegis export` writes."""

import hashlib
import warnings
from pathlib import Path

import numpy as np

from cegis.certificate import Certificate
from cegis.embedded import names, single
from cegis.embedded.cache import stored_bytes
from cegis.embedded.interface import MARK, Interface
from cegis.embedded.self_test import self_test
from cegis.embedded.trials import Trials
from cegis.errors import InputError
from cegis.support.files import PathLike, read_bytes, write_atomically


def prepared(
    given: Certificate | PathLike, float32: bool, output: np.dtype | None = None
) -> tuple[Interface, Trials]:
    """Raises `InputError` if single precision cannot keep the set."""
    stored = given if isinstance(given, Certificate) else Certificate.load(given)
    certificate = single.for_float32(stored) if float32 else stored
    dtype = single.FLOAT32 if float32 else np.dtype(float)
    trials = Trials(stored, certificate, dtype)
    if float32 and len(trials.model.inputs):
        with np.errstate(all="ignore"):
            single.require_that_it_keeps_the_set(trials)
    digest = hashlib.sha256(stored_bytes(given)).hexdigest()
    return Interface(certificate, digest, dtype, output), trials


def write_files(
    given: Certificate | PathLike, path: Path, prefix: str, float32: bool, with_test: bool
) -> None:
    """Nothing is written unless all can be made."""
    if path.suffix != ".c":
        raise InputError(f"{path}: the file's name must end in .c.")
    names.require_a_c_name(prefix)
    header, test = path.with_suffix(".h"), path.with_name(f"{path.stem}_test.c")
    if with_test and _is_anothers(test):
        raise InputError(f"{test}: is not from cegis. Move it, or choose another name with --out.")
    interface, trials = prepared(given, float32)
    texts = {path: interface.source(), header: interface.header()}
    if with_test:
        with np.errstate(all="ignore"):
            texts[test] = self_test(interface, trials)
    if _is_anothers(header):  # as one that was written by hand for an earlier export
        warnings.warn(f"{header} is not from cegis, and was kept. Move it away.", stacklevel=3)
        del texts[header]
    for place, text in texts.items():
        write_atomically(place, names.prefixed(text, prefix))


def _is_anothers(path: Path) -> bool:
    return path.is_file() and not read_bytes(path, 2**30).startswith(MARK.encode())
