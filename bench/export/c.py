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
from ...envs.compiled.system import CompiledSystem
from ...envs.robust import RobustModel
from ...envs.symbolic.c import Writer, literal
from ...envs.symbolic.graph import as_truth
from ...envs.symbolic.text import formula
from ...envs.symbolic.traced import Traced
from ...envs.system import ROUNDING, System
from ...envs.view import viewed
from ...inputs import InputError, brief
from ..records.provenance import code_version

_NAMES: dict[type, str] = {BFSingle: "bf-single", BFLine: "bf-line", BFLag: "bf-lag"}
_ARGUMENTS = {
    "state": "const double *state",
    "control": "const double *control",
    "before": "double before",
}
_SAMPLES = 200


def require_prefix(prefix: str) -> None:
    if not re.fullmatch("[a-z][a-z0-9]*(_[a-z0-9]+)*", prefix):
        raise InputError(
            f"--prefix takes a C name in lower case, such as wing, got {brief(prefix)}"
        )


def to_c(override: Override, module: Any, about: Mapping[str, str], prefix: str) -> dict[str, str]:
    """The files' texts by name. `module` holds the policy, if there is one."""
    system, model = viewed(override.exact_system), viewed(override.system)
    exact, robust = Traced(system), model if isinstance(model, RobustModel) else None
    _require_exportable(override, exact.system, model)
    if len(system.state_units) not in (0, system.state_size):
        raise InputError("state_units must have one entry for each of the state's numbers")
    version, axes = code_version(), len(system.control_low)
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
        "robust": robust
        and {"floor": robust.backup_floor, "corners": robust.noise_corners().tolist()},
        "policy": module and _network(module.policy, module.normaliser),
        "proposal": isinstance(override, BFLag) and _network(override.proposal.network),
        **_search(override, robust),
        **_maths(exact, Traced(model), isinstance(override, BFLag)),
        "assumptions": _assumptions(exact, robust),
    }
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    pages.filters |= {"number": literal, "single": _single, "comment": _comment}
    return {
        n: pages.get_template(f"{n}.jinja").render(values) for n in ("controller.h", "controller.c")
    }


def _require_exportable(override: Override, system: CompiledSystem, model: System) -> None:
    if type(override) not in _NAMES:
        raise InputError(f"{type(override).__name__} has no version in C. Try --override bf-line")
    if not override.settings.gated:
        raise InputError("the C code always has its gate, and gated is false. Name an --override")
    if system.error_bounds and model is system:
        raise InputError(
            "under this uncertainty nothing would be guaranteed, since robust is false or the "
            "system has no robust model"
        )
    if isinstance(override, BFLag) and not system.is_usual("features"):
        raise InputError("bf-lag needs features as a static method on one state, to trace it")


def _maths(exact: Traced, model: Traced, needs_features: bool) -> dict[str, Any]:
    """Each function's graph is first held against the compiled one."""
    system, is_robust = exact.system, model.system is not exact.system
    roles = {"step": (exact, "step"), "margin": (exact, "margin")}
    own = ["barrier", "evasive", *["features"] * needs_features]
    roles |= {role: (model, role) for role in (*own, "constraint" if is_robust else "ceiling")}
    if is_robust and len(model.system.noise_corners()):
        roles["exact_barrier"] = exact, "barrier"
    rng = np.random.default_rng(0)
    starts = [model.system.start(rng)[: model.system.state_size] for _ in range(_SAMPLES)]
    exact.compare(np.array(starts, float)[:, : system.state_size], ("step", "margin"))
    model.compare(np.array(starts, float), own)

    writer, functions = (
        Writer(max(system.rollout_steps, getattr(model.system, "guaranteed_steps", 0) or 0) + 2),
        {},
    )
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
        "parameters": list(writer.parameters.values()),
    }


def _search(override: Override, robust: RobustModel | None) -> dict[str, Any]:
    # h, the nominal control and ũ. Outside the safe set: h and the corners of the noise.
    least = max(3, 1 + len(robust.noise_corners()) if robust else 0)
    # A backup whose guarantee can run out holds itself against a control at each limit.
    renewing = 2 + 4 * len(robust.control_low) if robust and robust.guaranteed_steps else 0
    if not isinstance(override, BFLine):
        return {"search": None, "most_evaluations": least + renewing}
    points, halvings = override.settings.scan_points, override.settings.refinements
    # Four secant steps, then two for each halving, and one more halving that rounding may need.
    steps, segments = min(2 * halvings + 6, 128), 1 + isinstance(override, BFLag)
    search = {"scan_points": points, "most_refinements": steps, "width": 0.5**halvings / points}
    return {
        "search": search,
        "most_evaluations": max(least, 4 + segments * (points + steps)) + renewing,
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
        and dict(zip(("MEAN", "SPREAD"), map(list, normaliser.mean_and_spread()), strict=True)),
    }


def _assumptions(exact: Traced, robust: RobustModel | None) -> list[str]:
    parameters = ", ".join(f"{key} = {value}" for key, value in exact.parameters_used().items())
    found = [f"the plant moves as the model's step says, with {parameters}"]
    if robust:
        bounds = robust.bounds.written(exact.system.names())
        found[0] += ", but for errors within these bounds, plus or minus: "
        found[0] += "; ".join(f"{part} {value}" for part, value in bounds.items() if value)
        found += [
            "the first state is one from which the backup controller is safe under those errors"
        ]
        if steps := robust.guaranteed_steps:
            found += [f"no more is asked than safety for the {steps} steps after such a call"]
    else:
        found += ["the state is known exactly, and the first one is in the safe set"]
        found += ["a barrier that is not negative implies such a margin: see `barrierbench prove`"]
    if exact.domain:
        found += [f"the first state is in the domain {formula(as_truth(exact.domain.output))}"]
    return found


def _single(number: np.float32) -> str:
    return f"{np.format_float_scientific(number)}f"


def _comment(text: object) -> str:
    """Printable ASCII that cannot end a comment, start another, or join two lines."""
    plain = str(text).encode("unicode_escape").decode().replace("\\", "%")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)
