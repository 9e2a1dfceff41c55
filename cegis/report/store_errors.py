"""What an error of MLflow means: whether waiting can help, and what to tell the user."""

import os
import re
from urllib.parse import parse_qsl, quote, unquote

from sqlalchemy.exc import DBAPIError, InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from cegis.errors import InputError
from cegis.report.stores import kind_of, without_credentials

_LENGTH = 600
_REFUSALS = {
    "BAD_REQUEST",
    "CUSTOMER_UNAUTHORIZED",
    "ENDPOINT_NOT_FOUND",
    "FEATURE_DISABLED",
    "INVALID_PARAMETER_VALUE",
    "INVALID_STATE",
    "NOT_FOUND",
    "NOT_IMPLEMENTED",
    "PERMISSION_DENIED",
    "RESOURCE_DOES_NOT_EXIST",
    "UNAUTHENTICATED",
}
# Databases give these the same class as an outage.
_DATABASE_REFUSALS = re.compile(
    "authentication failed|no password supplied|pg_hba.conf|does not exist|access denied"
    "|unknown database|login failed|unable to open database|readonly database|no such (table|col)",
    re.IGNORECASE,
)
_UNANSWERED = re.compile(r"API request to \S+ failed with (timeout )?exception")
_BAD_ANSWER = re.compile(r"API request to endpoint \S+ failed with error code (408|429|5\d\d)")
_SECRET_NAME = re.compile("password|passwd|pwd|token|secret|key|odbc_connect", re.IGNORECASE)


def _chain(error: BaseException | None) -> list[BaseException]:
    return [error, *_chain(error.__cause__)] if error else []


def is_permanent(error: BaseException) -> bool:
    """True if somebody has to act before the store takes the run."""
    for link in _chain(error):
        if isinstance(link, OperationalError | InterfaceError | PoolTimeout):
            return bool(_DATABASE_REFUSALS.search(str(getattr(link, "orig", ""))))
    if (code := getattr(error, "error_code", None)) is None:
        # The clients of artifact stores have classes of their own, but keep the answer.
        if status := getattr(getattr(error, "response", None), "status_code", None):
            return 400 <= status < 500 and status not in (408, 429)
        if isinstance(error, OSError):
            return error.filename is not None
        return not re.search("Connect|Timeout", type(error).__name__)
    if _UNANSWERED.search(str(error)):
        return "SSLError" in str(error)
    if code in _REFUSALS:
        return not _BAD_ANSWER.search(str(error))
    # MLflow's default code, both for a server's hiccup and for what the client finds wrong.
    answered = hasattr(error, "json") or _BAD_ANSWER.search(str(error))
    return code == "INTERNAL_ERROR" and not answered


def cause(error: BaseException) -> str:
    """A few words on a passing error."""
    if re.search("connect", str(error), re.IGNORECASE):
        return "no connection"
    return str(getattr(error, "error_code", type(error).__name__))


def advice(error: BaseException, uri: str) -> str:
    """The error's own text, on one line and without credentials."""
    if isinstance(error, ImportError) and kind_of(uri) == "postgresql" and "psycopg" in str(error):
        return (
            f"Its driver is missing ({error}). Install it with `pip install 'cegis[postgres]'`, "
            "and let the URI begin with postgresql://."
        )
    if isinstance(error, ValueError) and not isinstance(error, InputError):
        # A parser quotes the piece that it choked on, which may be part of a password.
        return "The URI or a setting is malformed. In a password, write @ as %40 and / as %2F."
    # Without the SQL statement that SQLAlchemy appends.
    inner = next((link.orig for link in _chain(error) if isinstance(link, DBAPIError)), error)
    text = str(inner).partition("Traceback (most recent")[0]
    text = re.sub(r"<(!doctype|html).*", "a web page'", text, flags=re.IGNORECASE | re.DOTALL)
    text = " ".join(_redacted(text, uri).split()) or type(error).__name__
    text = text.replace("<database_uri>", without_credentials(uri))
    return text[:_LENGTH] + "..." if len(text) > _LENGTH else text.removesuffix(".") + "."


def _redacted(text: str, uri: str) -> str:
    text = text.replace(uri, without_credentials(uri))
    text = re.sub(r"\b[\w+]+://[^\s'\"]+", lambda found: without_credentials(found[0]), text)
    text = re.sub(r"(?<=\?)[\w-]+=[^\s'\"]+", "...", text)  # signed links to artifacts
    secrets = {v for k, v in os.environ.items() if _SECRET_NAME.search(k) and len(v) > 5}
    if kind_of(uri) != "sqlite":
        user = uri.partition("://")[2].rpartition("@")[0]
        password = user.partition(":")[2] or user  # a token may stand in the user's place
        secrets |= {password, *re.split("[@/?#:]", password)}
        secrets |= {v for k, v in parse_qsl(uri.partition("?")[2]) if _SECRET_NAME.search(k)}
    forms = {form for s in secrets if s for form in (s, unquote(s), quote(s, safe=""))}
    for form in sorted(forms, key=len, reverse=True):
        # A short one would also match inside ordinary words.
        pattern = re.escape(form) if len(form) > 5 else rf"(?<!\w){re.escape(form)}(?!\w)"
        text = re.sub(pattern, "***", text)
    return text
