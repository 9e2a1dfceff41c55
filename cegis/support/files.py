"""Reading users' files as they really save them, and writing ours atomically."""

import codecs
import dataclasses
import hashlib
import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from cegis.errors import InputError, ResourceError, quoted
from cegis.support import limits

PathLike = str | os.PathLike[str]
CERTIFICATE = "certificate.json"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def legible(text: str) -> str:
    """With escapes, such as \\xe9, for the bytes of a name that are not UTF-8."""
    escaped = re.sub("[\udc80-\udcff]", lambda byte: f"\\x{ord(byte[0]) - 0xDC00:02x}", text)
    return escaped.encode(errors="backslashreplace").decode()


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "cegis"


def certificate_at(path: PathLike) -> Path:
    """A run's folder stands for its certificate."""
    return Path(path) / CERTIFICATE if os.path.isdir(path) else Path(path)


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(data) > limit:
        raise InputError(f"{path}: is over the limit of {limit:,} bytes. Is it the right file?")
    return data


def read_text(path: PathLike, limit: int, undecodable: str | None = None) -> str:
    """Bytes that are not UTF-8 are refused, unless there is a mark to put in their place."""
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        if undecodable and encoding == "utf-8":
            text = re.sub("[\udc80-\udcff]", undecodable, data.decode(errors="surrogateescape"))
        else:
            text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}:{line}: byte 0x{data[error.start]:02x} is not {encoding.upper()} text. "
            "Save the file as UTF-8."
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike, verbatim: str | None = None) -> Any:
    """Under the key `verbatim`, decimals stay text and so keep all their digits."""
    text = read_text(path, limits.STORED_BYTES)
    if sum(map(text.count, ",[{")) > limits.STORED_VALUES:
        raise InputError(
            f"{path}: holds over {limits.STORED_VALUES:,} values, the limit. Use a smaller network."
        )

    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(mapping := dict(pairs)) == len(pairs):
            return mapping
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        line = text.count("\n", 0, max(text.rfind(json.dumps(key)), 0)) + 1
        raise InputError(
            f"{path}: the key {quoted(key)} is given twice in one object (its last use is on "
            f"line {line}). Keep one."
        )

    def integer(digits: str) -> float:
        return int(digits) if len(digits) <= limits.NUMBER_DIGITS else float(digits)

    try:
        document = json.loads(text, object_pairs_hook=unique, parse_int=integer)
        if isinstance(document, dict) and verbatim in document:
            document[verbatim] = json.loads(text, parse_float=str, parse_int=str)[verbatim]
        return document
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}:{error.lineno}: is not valid JSON ({error.msg}, column {error.colno}). "
            "Correct it, or save it again."
        ) from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply. Is it the right file?") from None


def write_atomically(path: Path, data: bytes | str) -> None:
    """After a crash at any moment, `path` holds either its old or its new content."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as file:
            file.write(legible(data).encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        if os.path.isfile(partial):
            partial.unlink()
        raise ResourceError(
            f"{path}: cannot be written ({error.strerror}). "
            "Free some space or check the folder's permissions."
        ) from None


def fingerprint(value: object) -> str:
    """A digest of dataclasses, arrays, numbers and text, in which the order of keys counts."""

    def plain(part: object) -> object:
        if dataclasses.is_dataclass(part):
            return [type(part).__name__, *(getattr(part, f.name) for f in dataclasses.fields(part))]
        return part.tolist() if hasattr(part, "tolist") else repr(part)

    return hashlib.sha256(json.dumps(value, default=plain).encode()).hexdigest()


def write_json(path: Path, value: object) -> None:
    write_atomically(path, json.dumps(value, allow_nan=False) + "\n")
