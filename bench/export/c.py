"""An override behind its gate, and perhaps a policy, as controller.h and controller.c."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ...algos.networks import mlp
from ...algos.networks.normaliser import CLIP
from ...algos.overrides import Override
from ...algos.overrides.lag import BFLag
from ...algos.overrides.line import BFLine
from ...algos.overrides.single import BFSingle
from ...common.inputs import InputError, brief
from ...compiler.symbolic.c import Writer, literal
from ...envs.safe_sets.robust import RobustModel
from ...envs.system import ROUNDING
from ...envs.tracing.comparison import require_agreement
from ...envs.tracing.traced import Traced
from ...envs.view import viewed
from ..records.provenance import code_version

_NAMES: dict[type, str] = {BFSingle: "bf-single", BFLine: "bf-line", BFLag: "bf-lag"}
_ARGUMENTS = {
    "state": "const double *state",
    "control": "const double *control",
    "before": "double before",
}


def require_prefix(prefix: str) -> None:
    if not re.fullmatch("[a-z][a-z0-9]*(_[a-z0-9]+)*", prefix):
        raise InputError(
            f"--prefix takes a C name in lower case, such as wing, got {brief(prefix)}"
        )


def to_c(override: Override, module: Any, about: Mapping[str, str], prefix: str) -> dict[str, str]:
    """The files' texts by name. `module` holds the policy, if there is one."""
    system = viewed(override.exact_system)
    model = viewed(override.system)
    exact = Traced(system)
    robust = model if isinstance(model, RobustModel) else None
    _require_exportable(override)
    if len(system.state_units) not in (0, system.state_size):
        raise InputError("state_units must have one entry for each of the state's numbers")
    version = code_version()
    axes = len(system.control_low)
    control_names = system.control_names or [f"control_{axis}" for axis in range(axes)]
    if {len(control_names), len(system.control_units) or axes} != {axes}:
        raise InputError("control_names and control_units must have one entry for each control")
    values = {
        **{"prefix": prefix, "PREFIX": prefix.upper(), "rounding": ROUNDING, "clip": CLIP},
        "about": {
            **about,
            "Override": _NAMES[type(override)],
            "Made by": " ".join(["barrierbench", *map(str, filter(None, version.values()))]),
        },
        "state": list(
            zip(system.names(), system.state_units or [""] * system.state_size, strict=True)
        ),
        "controls": list(zip(control_names, system.control_units or [""] * axes, strict=True)),
        **{"low": list(system.limits[0]), "high": list(system.limits[1]), "dt": system.dt},
        **{"barrier_lambda": system.barrier_lambda, "delay": robust.delay if robust else 0},
        "robust": robust and _of_robust_model(robust),
        "policy": module and _network(module.policy, module.normaliser),
        "proposal": isinstance(override, BFLag) and _network(override.proposal.network),
        **_search(override, robust),
        **_maths(exact, Traced(model), isinstance(override, BFLag)),
        "guarantee": override.guarantee.assuming(*exact.assumptions()),
    }
    return {name: _render(name, values) for name in ("controller.h", "controller.c")}


def operations_in_c(writer: Writer) -> str:
    """The C functions for those of the writer's operations that the maths library lacks."""
    return _render("operations.c", {"called": writer.called})


def _render(name: str, values: Mapping[str, Any]) -> str:
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    pages.filters |= {"number": literal, "single": _single, "comment": _comment}
    return pages.get_template(f"{name}.jinja").render(values)


def _require_exportable(override: Override) -> None:
    if type(override) not in _NAMES:
        raise InputError(f"{type(override).__name__} has no version in C. Try --override bf-line")
    if not override.settings.gated:
        raise InputError("the C code always has its gate, and gated is false. Name an --override")
    if override.guarantee.steps == 0:
        raise InputError(
            f"the C code would flag steps as guaranteed, and {override.guarantee.statement()}"
        )


def _maths(exact: Traced, model: Traced, needs_features: bool) -> dict[str, Any]:
    """The system's functions as C. Each one's graph is first compared with the compiled kernel."""
    system = exact.system
    is_robust = model.system is not exact.system
    roles = {"step": (exact, "step"), "margin": (exact, "margin")}
    of_model = ["barrier", "evasive", *["features"] * needs_features]
    roles |= {role: (model, role) for role in (*of_model, "constraint" if is_robust else "ceiling")}
    if is_robust and model.system.guaranteed_steps is None:
        roles["exact_barrier"] = exact, "barrier"
    require_agreement(exact, ["step", "margin", *(["barrier"] if is_robust else of_model)])
    if is_robust:
        require_agreement(model, [*of_model, "constraint"])

    writer = Writer(max(system.rollout_steps, model.system.guaranteed_steps or 0) + 2)
    functions = {}
    for name, (traced, role) in roles.items():
        function = traced.function(role)
        texts = [f"state[{at}]" for at in range(len(traced.state))]
        texts += [*(f"control[{axis}]" for axis in range(len(traced.control))), "before"]
        inputs = dict(zip(function.inputs, texts, strict=False))
        arguments = dict.fromkeys(_ARGUMENTS[text.partition("[")[0]] for text in inputs.values())
        functions[name] = (
            ", ".join(arguments),
            writer.body(inputs, function.outputs, function.raises),
        )
    return {
        "functions": functions,
        "loops": writer.loops,
        "operations": operations_in_c(writer),
        "parameters": list(writer.parameters.values()),
    }


def _search(override: Override, robust: RobustModel | None) -> dict[str, Any]:
    # h, the nominal control and ũ. A robust model may try the corners of the noise, twice each.
    corners = len(robust.noise_corners()) if robust and not robust.guaranteed_steps else 0
    least = 3 + (2 * (1 + corners) if corners else 0)
    # A backup whose guarantee can run out holds itself against a control at each limit.
    renewing = 2 + 4 * len(robust.control_low) if robust and robust.guaranteed_steps else 0
    if not isinstance(override, BFLine):
        return {"search": None, "most_evaluations": least + renewing}
    points, halvings = override.settings.scan_points, override.settings.refinements
    # Four secant steps, then two for each halving, and one more halving that rounding may need.
    steps = min(2 * halvings + 6, 128)
    segments = 1 + isinstance(override, BFLag)
    search = {"scan_points": points, "most_refinements": steps, "width": 0.5**halvings / points}
    return {
        "search": search,
        "most_evaluations": least + 1 + segments * (points + steps) + renewing,
    }


def _network(network: Any, normaliser: Any = None) -> dict[str, Any]:
    if not np.isfinite(network.array).all():
        raise InputError("a weight of the trained network is not finite")
    layers = [mlp.layer(network.array, network.sizes, at) for at in range(len(network.sizes) - 1)]
    return {
        "layers": [
            {
                "inputs": len(matrix),
                "outputs": bias.size,
                "weights": [*matrix.ravel(), *bias.ravel()],
            }
            for matrix, bias in layers
        ],
        "normaliser": normaliser
        and dict(zip(("MEAN", "SPREAD"), map(list, normaliser.mean_and_std()), strict=True)),
    }


def _of_robust_model(robust: RobustModel) -> dict[str, Any]:
    measurement = [0.0] * robust.system.state_size
    return {
        "floor": robust.backup_floor,
        "is_for_good": robust.guaranteed_steps is None,
        "corners": [measurement, *robust.noise_corners().tolist()],
    }


def _single(number: np.float32) -> str:
    return f"{np.format_float_scientific(number)}f"


def _comment(text: object) -> str:
    """Printable ASCII that cannot end a comment, start another, or join two lines."""
    plain = str(text).encode("unicode_escape").decode().replace("\\", "%")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)
