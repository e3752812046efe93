"""Writes the tables of docs/reference/settings.md from the settings' declarations.

Run it after a change to a setting. A test fails while the page is out of date.
"""

import re
from pathlib import Path

from pydantic.fields import FieldInfo

from barrierbench.algos import settings
from barrierbench.experiments.trials import RunOptions

PAGE = Path(__file__).parents[1] / "reference" / "settings.md"
_TABLE = re.compile(r"(<!-- settings of (\w+) -->\n)(\|.*\n)*")


def up_to_date(page: str) -> str:
    """The page, with a fresh table after each comment that names a class of settings."""
    return _TABLE.sub(lambda found: found[1] + _table(found[2]), page)


def _table(name: str) -> str:
    """The settings that this class declares itself."""
    model = RunOptions if name == "RunOptions" else getattr(settings, name)
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key in filter(model.model_fields.__contains__, vars(model)["__annotations__"]):
        field = model.model_fields[key]
        rows.append(f"| `{key}` | {_default(field)} | {field.description or 'as above'} |")
    return "\n".join(rows) + "\n"


def _default(field: FieldInfo) -> str:
    value = field.default
    if isinstance(value, bool | dict):
        return str(value).lower()
    return f"`{value}`" if isinstance(value, str) else f"{value:,g}".replace("-", "−")


if __name__ == "__main__":
    PAGE.write_text(up_to_date(PAGE.read_text()))
