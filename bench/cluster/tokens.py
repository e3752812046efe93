"""What to tell a user whom a Ray cluster does not let in."""

from ray.exceptions import AuthenticationError

from ...common.error_chain import error_chain
from ...common.secrets import excerpt

_REMEDY = (
    "its token is missing or wrong. Set RAY_AUTH_MODE=token, and RAY_AUTH_TOKEN to what "
    "`ray get-auth-token` prints on the head"
)


def cause_of(error: BaseException) -> str:
    """Returns one line on why a cluster or its job server could not be used."""
    if any(isinstance(link, AuthenticationError) for link in error_chain(error)):
        return _REMEDY
    return excerpt(str(error))
