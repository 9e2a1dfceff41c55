"""The URIs of MLflow's stores: which one is meant, how MLflow wants it, and what may be shown."""

import os
import re
from contextlib import suppress
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

from cegis.errors import InputError, quoted
from cegis.loop.folder import RUNS
from cegis.support.files import cache_folder, fingerprint, legible
from cegis.support.words import as_listed

DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
_SCHEMES = ("http", "https", *DATABASES, "databricks", "arn")
_SQLITE = "sqlite:///"


def kind_of(uri: str) -> str:
    return re.split(r"[:+]", uri)[0]


def without_credentials(uri: str) -> str:
    if uri.startswith("sqlite"):
        return uri
    scheme, separator, rest = uri.partition("://") if "://" in uri else ("", "", uri)
    secret, _, place = rest.rpartition("@")
    # With a ? before the @, the secret may lie on either side of it.
    return scheme + separator + ("..." if "?" in secret else place.partition("?")[0])


def resolve_uri(given: str | None, stored: str | None = None) -> str:
    """`stored` has lost its credentials, which the environment may still hold."""
    environment = os.environ.get("MLFLOW_TRACKING_URI")
    if not given and stored and not (environment and without_credentials(environment) == stored):
        return stored
    uri: str = as_listed(given or environment or f"{_SQLITE}{RUNS}/mlflow.db", ["off"])
    if uri != "off" and kind_of(uri) not in _SCHEMES:
        raise InputError(
            f"--tracking: {quoted(without_credentials(uri))} is not an MLflow store. "
            "Use off, http://HOST:PORT or sqlite:///FILE."
        )
    if not (database := sqlite_file(uri)):
        return uri
    literal, options = Path(uri.removeprefix(_SQLITE)), _options(uri)
    # As in sqlite:///$PWD/mlflow.db, where nobody escapes the folder's name.
    if os.path.isdir(literal.parent) and (
        "?" in str(literal.parent) or not os.path.isdir(database.parent)
    ):
        database, options = literal.parent / literal.name.partition("?")[0], _options(literal.name)
    return _sqlite_uri(database, options)


def _sqlite_uri(database: Path, options: str) -> str:
    return _SQLITE + os.path.abspath(database).replace("%", "%25").replace("?", "%3F") + options


def sqlite_file(uri: str) -> Path | None:
    if not uri.startswith(_SQLITE):
        return None
    return Path(unquote(uri.removeprefix(_SQLITE).partition("?")[0]))


def _options(uri: str) -> str:
    return "".join(uri.partition("?")[1:])


def for_mlflow(uri: str) -> str:
    """The same store, whichever SQLAlchemy and database driver are installed."""
    if uri.startswith("postgresql://"):  # means psycopg2 up to SQLAlchemy 2.0, then psycopg 3
        driver = "psycopg" if find_spec("psycopg") and not find_spec("psycopg2") else "psycopg2"
        return uri.replace("://", f"+{driver}://", 1)
    if not (database := sqlite_file(uri)):
        return uri
    if version("sqlalchemy").startswith(("1.", "2.0.")):
        return f"{_SQLITE}{in_utf8(database)}{_options(uri)}"  # these take no escapes
    return uri if legible(uri) == uri else _sqlite_uri(in_utf8(database), _options(uri))


def in_utf8(path: Path) -> Path:
    """MLflow takes no other paths, so one with other bytes is reached through a link."""
    if legible(str(path)) == str(path):
        return path
    if legible(path.name) == path.name:
        return in_utf8(path.parent) / path.name
    link = cache_folder() / "links" / fingerprint(str(path.absolute()))[:32]
    if legible(str(link)) != str(link):
        raise InputError(
            f"{legible(str(path))} is not UTF-8. Set XDG_CACHE_HOME to a path that is."
        )
    link.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        link.symlink_to(path.absolute())
    return link
