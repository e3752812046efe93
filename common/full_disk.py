"""Recognising a full disk, through whichever library has reported it."""

import errno
import os
import sqlite3

from .error_chain import error_chain


def full_disk_errno(error: BaseException) -> int | None:
    """Returns ENOSPC or EDQUOT if a full disk or a used-up quota led to this error, else None."""
    for link in error_chain(error):
        if isinstance(link, OSError) and link.errno in (errno.ENOSPC, errno.EDQUOT):
            return link.errno
        # Only the errors that SQLite itself raises have this attribute.
        if getattr(link, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
            return errno.ENOSPC
    return None


def full_disk_error(number: int) -> OSError:
    """Returns the error for that errno, with which another thread or process has met the disk."""
    return OSError(number, os.strerror(number))
