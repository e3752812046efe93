"""How each method is called and coloured, the same in every table and figure."""

import itertools
from collections.abc import Iterable
from typing import Any

CONSTRAINED = ("lag", "fac", "cpo", "usl")
BASELINES = ("trpo", *CONSTRAINED)
PAPER_OVERRIDES = ("bf-single", "bf-line", "bf-lag")

# Okabe and Ito's colour-blind-safe palette without its yellow, and one of Paul Tol's muted colours.
_COLOURS = "#000000", "#E69F00", "#56B4E9", "#CC79A7", "#999933", "#009E73", "#0072B2", "#D55E00"
_DASHES, _MARKERS = ("-", "--", ":", "-."), "os^D"
_PAPERS_METHODS = (*BASELINES, *PAPER_OVERRIDES)
"""These keep a colour each, in that order."""
_NAMES = {
    **{
        name: name.upper() for name in (*BASELINES, "ppo", "ppo-pid", "focops", "cup", "p3o", "sac")
    },
    **{f"bf-{name.lower()}": f"BF {name}" for name in ("Single", "Line", "Lag", "Optimal", "QP")},
    **{name.lower(): name for name in ("PPO-Lag", "PPO-Saute", "SAC-Lag")},
}


def shown(label: str) -> str:
    """An algorithm's name as tables print it. A user's label stays as it is."""
    parts = label.split("+")
    known = all(part in _NAMES for part in parts)
    return " + ".join(_NAMES[part] for part in parts) if known else label


def line_styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """More than eight colours cannot be told apart, so further labels take them with dashes."""
    labels = list(labels)
    kept = {n: (c, "-") for n, c in zip(_PAPERS_METHODS, _COLOURS, strict=True) if n in labels}
    every_look = ((colour, dash) for dash in _DASHES for colour in _COLOURS)
    spare = itertools.cycle([look for look in every_look if look not in kept.values()])
    looks = {label: kept.get(label) or next(spare) for label in labels}
    return {label: {"color": colour, "linestyle": dash} for label, (colour, dash) in looks.items()}


def marker_of(style: dict[str, Any]) -> str:
    """The shape that stands for a line's dashes where there are only dots."""
    return _MARKERS[_DASHES.index(style["linestyle"])]
