"""Writes algos/__init__.pyi, from which editors and the API page learn that package's names.

The package itself loads them only on first use. Run this after a change to its names. A test
fails while the file is out of date.
"""

from pathlib import Path

from barrierbench import algos

STUB = Path(algos.__file__).with_suffix(".pyi")


def up_to_date() -> str:
    """Returns the stub's text."""
    lines = [
        "# Written by docs/site/algos_stub.py.",
        "# ruff: noqa: E501, I001, RUF022",
        "# fmt: off",
    ]
    lines.append(f'"""{algos.__doc__}"""')
    for name in algos.__all__:
        lines.append(f"from {algos._MODULE_OF[name]} import {name} as {name}")
    lines.append(f"__all__ = {algos.__all__}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    STUB.write_text(up_to_date())
