"""Keeps passwords, keys and tokens out of whatever is saved or shown.

There are two filters, and each stands where something leaves the process:

- `public_values` is for data that is stored, such as a manifest. It takes the secrets out of URIs.
- `hide` is for text, on its way to the terminal, to a journal or out of a worker. It also masks a
  secret that stands alone, as a library may quote it in an error.
"""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.:_-]{0,40}://\S+")
_MISTYPED_PASSWORD = re.compile(r"(?<=\w:)(?!//)\S{1,200}(?=@)")
"""The password in `me:secret@host`, where the scheme is missing or has lost a slash."""
_HOST_AND_PATH = re.compile(r"([\w.-]+|\[[\da-fA-F:]+\])(:\d+)?(/.*)?")
_SECRET_KEY = re.compile(
    r"password|passwd|pwd|secret|token|signature|credential|(api|access|account)[-_]?key"
    r"|odbc_connect|^(sig|key|pass)$",
    re.IGNORECASE,
)
_SECRET_VARIABLES = (
    *("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "PGPASSWORD", "RAY_AUTH_TOKEN"),
    *("MLFLOW_TRACKING_PASSWORD", "MLFLOW_TRACKING_TOKEN"),
)
_VARIABLES_BY_SCHEME = {
    "s3": (
        *("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_REGION"),
        *("AWS_DEFAULT_REGION", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"),
    ),
    "http": ("MLFLOW_TRACKING_USERNAME", "MLFLOW_TRACKING_PASSWORD", "MLFLOW_TRACKING_TOKEN"),
    "postgresql": ("PGUSER", "PGPASSWORD"),
}
_SCHEMES_WITHOUT_USER = {"http", "https", "s3"}
"""With these, a name without its password is a token, or of no use."""

_seen_secrets: set[str] = set()
"""The secrets of all the URIs that this process has split."""


class _Uri(NamedTuple):
    scheme: str
    user: str
    password: str
    place: str
    """The host, the port and the path."""
    query: str

    def __str__(self) -> str:
        text = f"{self.scheme}://"
        if self.password:
            text += f"{self.user}:{self.password}@"
        elif self.user:
            text += f"{self.user}@"
        text += self.place
        if self.query:
            text += f"?{self.query}"
        return text


def _split(uri: str) -> _Uri:
    """Splits a URI whose password may have unescaped characters, as people paste them.

    No library does. `urlsplit` ends the password at a /, which many AWS keys have, and
    `sqlalchemy.make_url` ends it at an @. Both would pass its rest off as the host or the path.
    """
    scheme, _, rest = uri.partition("://")
    query_start = _query_start(rest)
    before_query = rest[:query_start]
    query = rest[query_start + 1 :]
    login, _, place = before_query.rpartition("@")
    user, _, password = login.partition(":")
    if "/" in user:
        # That @ is a part of the path, and there is no login.
        return _Uri(scheme, "", "", before_query, query)
    return _Uri(scheme, user, password, place, query)


def _query_start(rest: str) -> int:
    """Returns the index of the first `?key=` that is not inside a password, or else the length."""
    for found in re.finditer(r"\?[\w.-]+=", rest):
        start = found.start()
        if rest.startswith("/"):
            return start  # A file's URI has no login.
        place = rest[:start].rpartition("@")[2]
        # A bare word between two @ may be the middle of a password, as in me:a@b?c=d@host.
        is_bare_word = "/" not in place and ":" not in place
        may_be_password = is_bare_word and "@" in rest[start:]
        if _HOST_AND_PATH.fullmatch(place) and not may_be_password:
            return start
    return len(rest)


def public(uri: str) -> str:
    """Returns the URI without its secrets, which `hide` knows from then on. A path stays as is."""
    if not _URI.match(uri):
        return uri
    parts = _split(uri)
    secrets = [parts.password]
    user = parts.user
    if parts.scheme.lower() in _SCHEMES_WITHOUT_USER:
        secrets = [parts.password or user]
        user = ""
    harmless_pairs = []
    for pair in parts.query.split("&"):
        key, _, value = pair.partition("=")
        if _SECRET_KEY.search(key):
            secrets.append(value)
        else:
            harmless_pairs.append(pair)
    if not any(secrets):
        return uri
    for secret in secrets:
        _seen_secrets.update((secret, unquote(secret), _percent_encoded(secret)))
    return str(_Uri(parts.scheme, user, "", parts.place, "&".join(harmless_pairs)))


def public_values(value: Any) -> Any:
    """Returns a copy of plain data in which every URI is public."""
    if isinstance(value, dict):
        return {key: public_values(item) for key, item in value.items()}
    if isinstance(value, list):
        return [public_values(item) for item in value]
    if isinstance(value, str):
        # First as a whole, since the password of a value that is a URI may have a space.
        return _with_public_uris(public(value))
    return value


def remember_secrets(value: Any) -> None:
    """Lets `hide` know the secrets of all the URIs in some plain data."""
    public_values(value)


def hide(text: str) -> str:
    """Returns the text without secrets, whether they stand in URIs or on their own."""
    text = _MISTYPED_PASSWORD.sub("***", _with_public_uris(text))
    secrets = {*_seen_secrets, _stored_ray_token()}
    secrets.update(os.environ.get(name, "") for name in _SECRET_VARIABLES)
    secrets.discard("")
    # The longest go first, since one secret may contain another.
    for secret in sorted(secrets, key=len, reverse=True):
        pattern = re.escape(secret)
        if len(secret) < 8 and secret.isalnum():
            # A short one may well be a part of an innocent word.
            pattern = rf"\b{pattern}\b"
        text = re.sub(pattern, "***", text)
    return text


def excerpt(text: str, length: int = 400) -> str:
    """Returns the start of a text, on one line. No later filter would know half of a secret."""
    return " ".join(hide(text).split())[:length]


def escaped(uri: str) -> str:
    """Returns the URI with its password in the form that libraries parse."""
    if not _URI.match(uri):
        return uri
    # The library that gets this URI may quote a secret of it in an error.
    remember_secrets(uri)
    parts = _split(uri)
    if not parts.password:
        return uri
    return str(parts._replace(password=_percent_encoded(parts.password)))


def within(location: str, name: str) -> str:
    """Returns the folder of that name below a path or a URI. A URI keeps its query."""
    query = _split(location).query if _URI.match(location) else ""
    tail = f"?{query}" if query else ""
    parent = location.removesuffix(tail).rstrip("/")
    return f"{parent}/{name}{tail}"


def keys_in_environment(*uris: str | None) -> dict[str, str]:
    """Returns the environment variables that open these places. No others leave this machine."""
    names: list[str] = []
    for scheme, variables in _VARIABLES_BY_SCHEME.items():
        if any(uri and _URI.match(uri) and uri.startswith(scheme) for uri in uris):
            names += variables
    return {name: os.environ[name] for name in names if name in os.environ}


def _percent_encoded(secret: str) -> str:
    return quote(unquote(secret), safe="")


def _with_public_uris(text: str) -> str:
    return _URI.sub(lambda uri: public(uri[0]), text)


def _stored_ray_token() -> str:
    try:
        path = Path(os.environ.get("RAY_AUTH_TOKEN_PATH", "~/.ray/auth_token")).expanduser()
        return path.read_text().strip()
    except (OSError, RuntimeError, ValueError):
        return ""
