"""A full disk, which each library reports in words of its own."""

import re

_WORDS = re.compile("No space left on device|database or disk is full|Disk quota exceeded")


def full_disk_in(text: str) -> str | None:
    """The words by which this message says so, if it does."""
    found = _WORDS.search(text)
    return found[0] if found else None
