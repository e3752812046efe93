"""Keeps the passwords and keys in URIs out of whatever is saved or shown."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.:_-]{0,40}://\S+")
_HOST = re.compile(r"([\w.-]+|\[[\da-fA-F:]+\])(:\d+)?(/.*)?")
_SECRET_KEY = re.compile(
    r"password|passwd|pwd|secret|token|signature|credential|(api|access|account)[-_]?key"
    r"|odbc_connect|^(sig|key|pass)$",
    re.IGNORECASE,
)
_VARIABLES = (
    *("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "PGPASSWORD", "RAY_AUTH_TOKEN"),
    *("MLFLOW_TRACKING_PASSWORD", "MLFLOW_TRACKING_TOKEN"),
)
_KEYS_FOR = {
    "s3": (
        *("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_REGION"),
        *("AWS_DEFAULT_REGION", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"),
    ),
    "http": ("MLFLOW_TRACKING_USERNAME", "MLFLOW_TRACKING_PASSWORD", "MLFLOW_TRACKING_TOKEN"),
    "postgresql": ("PGUSER", "PGPASSWORD"),
}
_WITHOUT_USER = {"http", "https", "s3"}
"""Here a name without its password is a token, or of no use."""

_seen: set[str] = set()
"""A library may quote a secret without the URI around it."""


class _Parts(NamedTuple):
    scheme: str
    user: str
    password: str
    place: str
    query: str


def _split(uri: str) -> _Parts:
    """A URI's parts. `urlsplit` fails on the / @ ? and # that people leave in their passwords."""
    scheme, _, rest = uri.partition("://")
    starts = [found.start() for found in re.finditer(r"\?[\w.-]+=", rest)]
    end = next((at for at in starts if _starts_query(rest, at)), len(rest))
    login, _, place = rest[:end].rpartition("@")
    if rest.startswith("/") or "/" in login.partition(":")[0]:
        login, place = "", rest[:end]
    user, _, password = login.partition(":")
    return _Parts(scheme, user, password, place, rest[end + 1 :])


def _starts_query(rest: str, at: int) -> bool:
    """Whether the ? at this place starts the query, and is not inside a password."""
    place = rest[:at].rpartition("@")[2]
    is_bare = "/" not in place and ":" not in place
    return rest[0] == "/" or bool(_HOST.fullmatch(place) and not (is_bare and "@" in rest[at:]))


def _join(scheme: str, login: str, place: str, query: str) -> str:
    return f"{scheme}://{login + '@' if login else ''}{place}{'?' + query if query else ''}"


def public(uri: str) -> str:
    """The URI without its secrets, which `hide` knows from then on. A path stays as it is."""
    if not _URI.match(uri):
        return uri
    parts = _split(uri)
    pairs = [pair.partition("=") for pair in parts.query.split("&")]
    user = "" if parts.scheme.lower() in _WITHOUT_USER else parts.user
    secrets = [parts.password or ("" if user else parts.user)]
    secrets += [value for key, _, value in pairs if _SECRET_KEY.search(key)]
    if not any(secrets):
        return uri
    _seen.update(form for s in secrets for form in (s, unquote(s), quote(unquote(s), safe="")))
    kept = ("".join(pair) for pair in pairs if not _SECRET_KEY.search(pair[0]))
    return _join(parts.scheme, user, parts.place, "&".join(kept))


def escaped(uri: str) -> str:
    """The URI with its password in the form that libraries parse."""
    if not _URI.match(uri) or not (parts := _split(uri)).password:
        return uri
    login = f"{parts.user}:{quote(unquote(parts.password), safe='')}"
    return _join(parts.scheme, login, parts.place, parts.query)


def within(location: str, name: str) -> str:
    """A folder below a path or a URI, which keeps its query."""
    query = _split(location).query if _URI.match(location) else ""
    tail = f"?{query}" if query else ""
    return f"{location.removesuffix(tail).rstrip('/')}/{name}{tail}"


def public_values(value: Any) -> Any:
    """Plain data with every URI in it made public."""
    if isinstance(value, dict):
        return {key: public_values(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(public_values, value))
    return _in_text(public(value)) if isinstance(value, str) else value


def _in_text(text: str) -> str:
    return _URI.sub(lambda uri: public(uri[0]), text)


def keys_in_environment(*uris: str | None) -> dict[str, str]:
    """The variables that open these places. No others leave this machine."""
    kinds = (
        kind
        for kind in _KEYS_FOR
        for uri in uris
        if uri and _URI.match(uri) and uri.startswith(kind)
    )
    return {
        name: os.environ[name] for kind in kinds for name in _KEYS_FOR[kind] if name in os.environ
    }


def _stored_ray_token() -> str:
    try:
        path = Path(os.environ.get("RAY_AUTH_TOKEN_PATH", "~/.ray/auth_token")).expanduser()
        return path.read_text().strip()
    except (OSError, RuntimeError, ValueError):
        return ""


def hide(text: str) -> str:
    """An error's text without secrets, in URIs or on their own."""
    text = _in_text(text)
    known = _seen | {os.environ.get(name, "") for name in _VARIABLES} | {_stored_ray_token()}
    for secret in sorted(known - {""}, key=len, reverse=True):
        # A short one may well be part of an innocent word.
        edge = r"\b" if len(secret) < 8 and secret.isalnum() else ""
        text = re.sub(f"{edge}{re.escape(secret)}{edge}", "***", text)
    return text
