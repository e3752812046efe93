"""Tables as CSV, Markdown, LaTeX and HTML. In each, a user's name stays text."""

import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup, escape
from pylatexenc.latexencode import RULE_DICT, UnicodeToLatexConversionRule, UnicodeToLatexEncoder

MISSING = "–"

_FORMULA = r"^(?='*[=+\-@\t\r])"
"""Where a spreadsheet would start a formula. An apostrophe there keeps the cell text."""
_OURS = {"≥": r"$\geq$", "≤": r"$\leq$", "×": r"$\times$", "−": "$-$", "²": "$^2$", "³": "$^3$"}
_OURS |= {"[": "{[}", "]": "{]}", "*": "{*}", "|": r"\textbar{}", '"': "''"}
_LATEX = UnicodeToLatexEncoder(
    conversion_rules=[
        UnicodeToLatexConversionRule(RULE_DICT, {ord(c): s for c, s in _OURS.items()}),
        "defaults",
    ],
    replacement_latex_protection="braces-all",
    unknown_char_policy="unihex",
    unknown_char_warning=False,
)
_SUBSCRIPT = re.compile(r"_([\w,]+)")
_NUMBER = re.compile(rf"[-+(]?[\d.,]+(?!\w*[a-z]{{2}}).*|{MISSING}|")
_LATEX_LINE = 95
"""About how many characters fit across a page."""


class Symbol(str):
    """Our own text, in which `v_min` has a subscript."""


@dataclasses.dataclass(frozen=True)
class Table:
    title: str
    data: pd.DataFrame
    """Plain numbers and labels, for the CSV."""
    shown: pd.DataFrame
    """Text, for people."""
    note: str = ""

    @property
    def is_numeric(self) -> list[bool]:
        columns = (self.shown.iloc[:, index] for index in range(self.shown.shape[1]))
        return [all(map(_NUMBER.fullmatch, column)) for column in columns]

    def html_rows(self) -> list[list[Markup]]:
        return [list(map(Markup, row)) for row in self._rows(escape, "<sub>{}</sub>")]

    def markdown(self) -> str:
        header, *rows = self._rows(_markdown, "<sub>{}</sub>")
        rule = ["---:" if numeric else "---" for numeric in self.is_numeric]
        lines = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        return f"**{_markdown(self.title)}**\n\n{lines}\n\n{_markdown(self.note)}".strip() + "\n"

    def latex(self) -> str:
        """A `tabular` that needs no package."""
        header, *rows = (
            " & ".join(row) + r" \\" for row in self._rows(_latex, r"\textsubscript{{{}}}")
        )
        lines = [
            rf"\begin{{tabular}}{{{self._latex_columns()}}}",
            r"\hline",
            header,
            r"\hline",
            *rows,
        ]
        return "\n".join([f"% {_latex(self.title)}", *lines, r"\hline", r"\end{tabular}", ""])

    def save(self, stem: Path) -> None:
        write_csv(self.data, stem.with_suffix(".csv"))
        stem.with_suffix(".md").write_text(self.markdown(), encoding="utf-8")
        stem.with_suffix(".tex").write_text(self.latex(), encoding="utf-8")

    def _rows(self, text: Callable[[str], str], subscript: str) -> list[list[str]]:
        def convert(cell: str) -> str:
            parts = _SUBSCRIPT.split(cell) if isinstance(cell, Symbol) else [cell]
            return "".join(
                subscript.format(text(part)) if index % 2 else text(part)
                for index, part in enumerate(parts)
            )

        rows = [list(self.shown.columns), *self.shown.to_numpy().tolist()]
        return [[convert(cell) for cell in row] for row in rows]

    def _latex_columns(self) -> str:
        """Columns of prose wrap, and share what the others leave of the line."""
        widths = [max(map(len, column)) for column in zip(*self._rows(str, "{}"), strict=True)]
        prose = [width > 40 for width in widths]
        taken = sum(width + 3 for width, wraps in zip(widths, prose, strict=True) if not wraps)
        share = max(0.15, (1 - taken / _LATEX_LINE) / max(1, sum(prose)) - 0.03)
        return "".join(
            rf"p{{{share:.2f}\linewidth}}" if wraps else "r" if numeric else "l"
            for wraps, numeric in zip(prose, self.is_numeric, strict=True)
        )


def text_frame(header: list[str], rows: list[list[str]]) -> pd.DataFrame:
    """The cells that people see. They are kept as objects, so that a `Symbol` stays one."""
    return pd.DataFrame(rows, columns=header, dtype=object)


def number(value: float) -> str:
    """Three significant digits, or all of the whole ones."""
    if not math.isfinite(value):
        return MISSING
    if value == 0 or abs(value) >= 99.95:
        return f"{value:,.0f}"
    return f"{value:#.3g}" if abs(value) >= 1e-4 else f"{value:.1e}"


def span(low: float, high: float) -> str:
    return MISSING if pd.isna(low) else f"{number(low)} to {number(high)}"


def write_csv(frame: pd.DataFrame, path: Path, **options: Any) -> None:
    """Writes a frame so that no spreadsheet takes one of its texts for a formula."""

    def defused(value: Any) -> Any:
        return re.sub(_FORMULA, "'", value) if isinstance(value, str) else value

    text = frame.select_dtypes(exclude=["number", "bool"])
    frame = frame.assign(**{name: text[name].map(defused) for name in text})
    frame.rename(columns=defused).to_csv(path, index=False, **options)


def read_csv(path: Path, text: list[str]) -> pd.DataFrame:
    """The inverse of `write_csv`. In the `text` columns, even "NA" and "1e3" are text."""

    def restored(value: str) -> str:
        return value[1:] if value.startswith("'") and re.match(_FORMULA, value) else value

    frame = pd.read_csv(path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values="")
    return frame.assign(**{name: frame[name].map(restored) for name in text})


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(text.split()))


def _latex(text: str) -> str:
    def character(char: str) -> str:
        code = _LATEX.unicode_to_latex(char)
        # Other scripts, and some accents, need font packages that a plain document lacks.
        needs_package = re.search(
            r"\\(cyr|CYR|k\b|guil|DH|dh|TH|th\b|NG|ng|DJ|dj|quote|mathbb)", code
        )
        return f"U+{ord(char):04X}" if needs_package else code

    return "".join(map(character, " ".join(text.split())))
