"""What to tell a user whom a Ray cluster does not let in."""

from ray.exceptions import AuthenticationError

from ...common.secrets import excerpt

_REMEDY = (
    "its token is missing or wrong. Set RAY_AUTH_MODE=token, and RAY_AUTH_TOKEN to what "
    "`ray get-auth-token` prints on the head"
)


def cause_of(error: BaseException) -> str:
    inner: BaseException | None = error
    while inner:
        if isinstance(inner, AuthenticationError):
            return _REMEDY
        inner = inner.__cause__ or inner.__context__
    return excerpt(str(error))
