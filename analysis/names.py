"""How each method is called and coloured, the same in every table and figure."""

import itertools
from collections.abc import Iterable
from typing import Any

from ..common.built_in_learners import LEARNERS

CONSTRAINED = ("lag", "fac", "cpo", "usl")
BASELINES = ("trpo", *CONSTRAINED)
PAPER_OVERRIDES = ("bf-single", "bf-line", "bf-lag")

Style = dict[str, Any]
"""A line's `color` and `linestyle`, as keywords for Matplotlib."""
Styles = dict[str, Style]
"""The style of each algorithm, by its label."""

_NAMES = {
    **{name: learner.title for name, learner in LEARNERS.items()},
    "bf-single": "BF Single",
    "bf-line": "BF Line",
    "bf-lag": "BF Lag",
    "bf-optimal": "BF Optimal",
    "bf-qp": "BF QP",
}
# Okabe and Ito's colour-blind-safe palette without its yellow, and one of Paul Tol's muted colours.
_COLOURS = "#000000", "#E69F00", "#56B4E9", "#CC79A7", "#999933", "#009E73", "#0072B2", "#D55E00"
_COLOUR_OF_PAPER_METHOD = dict(zip((*BASELINES, *PAPER_OVERRIDES), _COLOURS, strict=True))
_MARKER_OF_DASHES = {"-": "o", "--": "s", ":": "^", "-.": "D"}


def shown(label: str) -> str:
    """Returns an algorithm's name as tables print it. A user's label stays as it is."""
    parts = label.split("+")
    if all(part in _NAMES for part in parts):
        return " + ".join(_NAMES[part] for part in parts)
    return label


def line_styles(labels: Iterable[str]) -> Styles:
    """Returns a style for each label. Each of the paper's methods always has the same."""
    labels = list(labels)
    styles: Styles = {}
    for label in labels:
        if label in _COLOUR_OF_PAPER_METHOD:
            styles[label] = {"color": _COLOUR_OF_PAPER_METHOD[label], "linestyle": "-"}

    # More than eight colours cannot be told apart, so further labels take them again with dashes.
    every_style = [
        {"color": colour, "linestyle": dashes}
        for dashes in _MARKER_OF_DASHES
        for colour in _COLOURS
    ]
    unused = itertools.cycle([style for style in every_style if style not in styles.values()])
    for label in labels:
        if label not in styles:
            styles[label] = next(unused)
    return styles


def dot_style(style: Style) -> dict[str, Any]:
    """Returns the keywords for unconnected dots, whose shape stands for the line's dashes."""
    marker = _MARKER_OF_DASHES[style["linestyle"]]
    return {"color": style["color"], "marker": marker, "linestyle": ""}
