"""Tables as CSV, Markdown, LaTeX and HTML. In each, a user's name stays text."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup, escape
from pylatexenc.latexencode import RULE_DICT, UnicodeToLatexConversionRule, UnicodeToLatexEncoder

MISSING = "–"

_FORMULA_START = r"^(?='*[=+\-@\t\r])"
"""Where a spreadsheet would start a formula. An apostrophe there keeps the cell text."""
_SUBSCRIPT = re.compile(r"_([\w,]+)")
_NUMERIC_CELL = re.compile(rf"[-+(]?[\d.,]+(?!\w*[a-z]{{2}}).*|{MISSING}|")
"""A cell that is empty or begins with a number, as `2.5 to 3` does and `2nd` does not."""

_OUR_LATEX = {
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "×": r"$\times$",
    "−": "$-$",
    "²": "$^2$",
    "³": "$^3$",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # LaTeX's default font has other signs in the places of these.
    "|": r"\textbar{}",
    '"': "''",
}
_LATEX_ENCODER = UnicodeToLatexEncoder(
    conversion_rules=[
        UnicodeToLatexConversionRule(
            RULE_DICT, {ord(character): code for character, code in _OUR_LATEX.items()}
        ),
        "defaults",
    ],
    replacement_latex_protection="braces-all",
    unknown_char_policy="unihex",
    unknown_char_warning=False,
)
_NEEDS_LATEX_PACKAGE = re.compile(r"\\(cyr|CYR|k\b|guil|DH|dh|TH|th\b|NG|ng|DJ|dj|quote|mathbb)")
"""The commands for other scripts, and for some accents, which a plain document lacks."""
_LATEX_LINE = 95
"""About how many characters fit across a page."""
_LONGEST_UNWRAPPED = 40
"""In LaTeX, a column with a longer cell than this holds prose, and wraps."""


class Symbol(str):
    """Our own text, in which `v_min` has a subscript."""


@dataclasses.dataclass(frozen=True)
class Table:
    """One table of a report."""

    title: str
    data: pd.DataFrame
    """Plain numbers and labels, for the CSV."""
    shown: pd.DataFrame
    """Text, for people."""
    note: str = ""

    @property
    def is_numeric(self) -> list[bool]:
        """For each column, whether it holds numbers, which are aligned on the right."""
        return [all(map(_NUMERIC_CELL.fullmatch, column)) for _, column in self.shown.items()]

    def html_rows(self) -> list[list[Markup]]:
        """Returns the header and then each row, escaped for HTML."""
        rows = self._escaped_rows(escape, "<sub>{}</sub>")
        return [[Markup(cell) for cell in row] for row in rows]

    def markdown(self) -> str:
        """Returns the table with its title and its note."""
        header, *rows = self._escaped_rows(_escape_markdown, "<sub>{}</sub>")
        alignments = ["---:" if is_numeric else "---" for is_numeric in self.is_numeric]
        lines = [f"| {' | '.join(row)} |" for row in (header, alignments, *rows)]
        title = f"**{_escape_markdown(self.title)}**"
        paragraphs = [title, "\n".join(lines), _escape_markdown(self.note)]
        return "\n\n".join(paragraphs).strip() + "\n"

    def latex(self) -> str:
        """Returns a `tabular` that needs no package."""
        cells = self._escaped_rows(_escape_latex, r"\textsubscript{{{}}}")
        header, *rows = [" & ".join(row) + r" \\" for row in cells]
        lines = [
            f"% {_escape_latex(self.title)}",
            rf"\begin{{tabular}}{{{self._latex_columns()}}}",
            r"\hline",
            header,
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def save(self, stem: Path) -> None:
        """Writes three files, whose names add .csv, .md and .tex to this path."""
        write_csv(self.data, stem.with_suffix(".csv"))
        stem.with_suffix(".md").write_text(self.markdown(), encoding="utf-8")
        stem.with_suffix(".tex").write_text(self.latex(), encoding="utf-8")

    def _escaped_rows(self, escaped: Callable[[str], str], subscript: str) -> list[list[str]]:
        """Returns the header and then each row, in one format.

        Args:
            escaped: Makes a text safe for that format.
            subscript: Its markup for a subscript, with `{}` in the place of the text.
        """

        def converted(cell: str) -> str:
            if not isinstance(cell, Symbol):
                return str(escaped(cell))
            # The split gives plain text and subscripts in turn.
            parts = [escaped(part) for part in _SUBSCRIPT.split(cell)]
            parts[1::2] = [subscript.format(part) for part in parts[1::2]]
            return "".join(parts)

        rows = [list(self.shown.columns), *self.shown.to_numpy().tolist()]
        return [[converted(cell) for cell in row] for row in rows]

    def _latex_columns(self) -> str:
        """Returns the `tabular`'s columns. Those of prose share what the others leave of a line."""
        columns = zip(*self._escaped_rows(str, "{}"), strict=True)
        widths = [max(map(len, column)) for column in columns]
        unwrapped = [width for width in widths if width <= _LONGEST_UNWRAPPED]
        wrapped_count = len(widths) - len(unwrapped)

        # The gap between two columns takes about three characters, or 3% of the line.
        free_share = 1 - sum(width + 3 for width in unwrapped) / _LATEX_LINE
        share_of_each = max(0.15, free_share / max(1, wrapped_count) - 0.03)
        specification = ""
        for width, is_numeric in zip(widths, self.is_numeric, strict=True):
            if width > _LONGEST_UNWRAPPED:
                specification += rf"p{{{share_of_each:.2f}\linewidth}}"
            elif is_numeric:
                specification += "r"
            else:
                specification += "l"
        return specification


def text_frame(header: list[str], rows: list[list[str]]) -> pd.DataFrame:
    """Returns the cells that people see, from their rows."""
    # As objects, so that a `Symbol` stays one.
    return pd.DataFrame(rows, columns=header, dtype=object)


def text_columns(*columns: tuple[str, Iterable[str]]) -> pd.DataFrame:
    """Returns the cells that people see, from each column's heading and its cells."""
    header = [heading for heading, _ in columns]
    rows = zip(*(cells for _, cells in columns), strict=True)
    return text_frame(header, [list(row) for row in rows])


def number(value: float) -> str:
    """Returns a number with three significant digits, or with all of its whole ones."""
    if not math.isfinite(value):
        return MISSING
    if value == 0 or abs(value) >= 99.95:
        return f"{value:,.0f}"
    if abs(value) < 1e-4:
        return f"{value:.1e}"
    return f"{value:#.3g}"


def span(low: float, high: float) -> str:
    """Returns an interval in words."""
    return MISSING if pd.isna(low) else f"{number(low)} to {number(high)}"


def write_csv(frame: pd.DataFrame, path: Path, **options: Any) -> None:
    """Writes a frame so that no spreadsheet takes one of its texts for a formula.

    Args:
        frame: What to write. Its index is left out.
        path: The file.
        **options: Further arguments of `DataFrame.to_csv`.
    """
    text_names = frame.select_dtypes(exclude=["number", "bool"]).columns
    frame = frame.assign(**{name: frame[name].map(_with_apostrophe) for name in text_names})
    frame.rename(columns=_with_apostrophe).to_csv(path, index=False, **options)


def read_csv(path: Path, text: list[str]) -> pd.DataFrame:
    """Reads what `write_csv` wrote. In the columns named in `text`, even NA and 1e3 are text."""
    frame = pd.read_csv(path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values="")
    return frame.assign(**{name: frame[name].map(_without_apostrophe) for name in text})


def _with_apostrophe(cell: Any) -> Any:
    return re.sub(_FORMULA_START, "'", cell) if isinstance(cell, str) else cell


def _without_apostrophe(cell: str) -> str:
    was_added = cell.startswith("'") and re.match(_FORMULA_START, cell)
    return cell[1:] if was_added else cell


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", _on_one_line(text))


def _escape_latex(text: str) -> str:
    codes = []
    for character in _on_one_line(text):
        code = _LATEX_ENCODER.unicode_to_latex(character)
        if _NEEDS_LATEX_PACKAGE.search(code):
            code = f"U+{ord(character):04X}"
        codes.append(code)
    return "".join(codes)
