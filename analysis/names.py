"""How each method is called and coloured, the same in every table and figure."""

import itertools
from collections.abc import Iterable
from typing import Any

CONSTRAINED = ("lag", "fac", "cpo", "usl")
BASELINES = ("trpo", *CONSTRAINED)
PAPER_OVERRIDES = ("bf-single", "bf-line", "bf-lag")

# Okabe and Ito's colour-blind-safe palette without its yellow, and Paul Tol's muted colours.
_LOOKS = {
    "trpo": ("TRPO", "#000000"),
    "lag": ("LAG", "#E69F00"),
    "fac": ("FAC", "#56B4E9"),
    "cpo": ("CPO", "#CC79A7"),
    "usl": ("USL", "#999933"),
    "ppo": ("PPO", "#777777"),
    "ppo-lag": ("PPO-Lag", "#332288"),
    "ppo-pid": ("PPO-PID", "#44AA99"),
    "bf-single": ("BF Single", "#009E73"),
    "bf-line": ("BF Line", "#0072B2"),
    "bf-lag": ("BF Lag", "#D55E00"),
    "bf-optimal": ("BF Optimal", "#882255"),
}


def shown(label: str) -> str:
    parts = label.split("+")
    known = all(part in _LOOKS for part in parts)
    return " + ".join(_LOOKS[part][0] for part in parts) if known else label


def line_styles(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Built-in names keep their colours. Other labels take the free ones, and then dashes."""
    labels = list(labels)
    colours = [colour for _, colour in _LOOKS.values()]
    free = [colour for name, (_, colour) in _LOOKS.items() if name not in labels]
    dashed = [(colour, dash) for dash in ("--", ":", "-.") for colour in colours]
    spare = itertools.cycle([*((colour, "-") for colour in free), *dashed])
    looks = ((_LOOKS[label][1], "-") if label in _LOOKS else next(spare) for label in labels)
    return {
        label: {"color": colour, "linestyle": dash}
        for label, (colour, dash) in zip(labels, looks, strict=True)
    }
