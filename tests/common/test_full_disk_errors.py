"""A full disk is known by its number, through each library that writes to one."""

import errno

import pytest
import sqlalchemy
from pyarrow import fs

from barrierbench.common.full_disk import full_disk_errno
from barrierbench.common.inputs import InputError


def write_with_pyarrow():
    with fs.LocalFileSystem().open_output_stream("/dev/full") as file:
        file.write(b"x")


def write_with_sqlalchemy():
    with sqlalchemy.create_engine("sqlite://", poolclass=sqlalchemy.NullPool).begin() as database:
        database.exec_driver_sql("PRAGMA max_page_count = 1")
        database.exec_driver_sql("CREATE TABLE metrics (value)")


@pytest.mark.parametrize("write", [write_with_pyarrow, write_with_sqlalchemy])
def test_a_full_disk_is_found_behind_our_own_error(write):
    with pytest.raises(InputError) as raised:
        try:
            write()
        except Exception:
            raise InputError("cannot write") from None
    assert full_disk_errno(raised.value) == errno.ENOSPC


def test_an_error_that_only_has_the_words_is_no_full_disk():
    assert full_disk_errno(ValueError("No space left on device for another robot")) is None
