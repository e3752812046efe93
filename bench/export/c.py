"""An override behind its gate, and perhaps a policy, as controller.h and controller.c."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ...algos.networks import mlp
from ...algos.networks.modules import Network
from ...algos.networks.normaliser import CLIP, Normaliser
from ...algos.overrides import Override
from ...algos.overrides.lag import BFLag
from ...algos.overrides.line import BFLine
from ...algos.overrides.single import BFSingle
from ...common.inputs import InputError, brief
from ...compiler.symbolic.c import Writer, literal
from ...envs.safe_sets.robust import RobustModel
from ...envs.system import ROUNDING, System
from ...envs.tracing.comparison import require_agreement
from ...envs.tracing.traced import Traced
from ...envs.view import viewed
from ..records.provenance import code_version

_NAMES: dict[type, str] = {BFSingle: "bf-single", BFLine: "bf-line", BFLag: "bf-lag"}


def require_prefix(prefix: str) -> None:
    """Raises unless the prefix can begin the names of C functions."""
    if not re.fullmatch("[a-z][a-z0-9]*(_[a-z0-9]+)*", prefix):
        raise InputError(
            f"--prefix takes a C name in lower case, such as wing, got {brief(prefix)}"
        )


def to_c(override: Override, module: Any, about: Mapping[str, str], prefix: str) -> dict[str, str]:
    """Returns the texts of the two files, by their names.

    Args:
        override: The filter, with its system.
        module: Holds the policy and its normaliser. With None, the files have no policy.
        about: The first lines of the header's comment, by their headings.
        prefix: Begins each public name in the C.
    """
    system = viewed(override.exact_system)
    model = viewed(override.system)
    exact = Traced(system)
    robust = model if isinstance(model, RobustModel) else None
    _require_exportable(override)

    version = [str(part) for part in code_version().values() if part]
    origin = {"Override": _NAMES[type(override)], "Made by": " ".join(["barrierbench", *version])}
    low, high = system.limits
    values: dict[str, Any] = {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "about": {**about, **origin},
        "state": _state_labels(system),
        "controls": _control_labels(system),
        "low": list(low),
        "high": list(high),
        "dt": system.dt,
        "barrier_lambda": system.barrier_lambda,
        "rounding": ROUNDING,
        "clip": CLIP,
        "delay": 0,
        # The templates leave out each of these parts that stays None.
        "robust": None,
        "policy": None,
        "proposal": None,
        "search": None,
    }
    if robust:
        values["delay"] = robust.delay
        values["robust"] = _robust_values(robust)
    if module:
        values["policy"] = _network_values(module.policy, module.normaliser)
    if isinstance(override, BFLag):
        values["proposal"] = _network_values(override.proposal.network, None)
    if isinstance(override, BFLine):
        values["search"] = _search_values(override)
    values["most_evaluations"] = _most_evaluations(override, robust)
    values |= _system_functions(exact, Traced(model), needs_features=isinstance(override, BFLag))
    # Only now, since the assumptions are those of the functions that have been traced.
    values["guarantee"] = override.guarantee.assuming(*exact.assumptions())
    return {name: _render(name, values) for name in ("controller.h", "controller.c")}


def operations_in_c(writer: Writer) -> str:
    """Returns C functions for those of the writer's operations that the maths library lacks."""
    return _render("operations.c", {"called": writer.called})


def _render(name: str, values: Mapping[str, Any]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"number": literal, "single": _float32_literal, "comment": _comment}
    return templates.get_template(f"{name}.jinja").render(values)


def _require_exportable(override: Override) -> None:
    if type(override) not in _NAMES:
        raise InputError(f"{type(override).__name__} has no version in C. Try --override bf-line")
    if not override.settings.gated:
        raise InputError("the C code always has its gate, and gated is false. Name an --override")
    if override.guarantee.steps == 0:
        raise InputError(
            f"the C code would flag steps as guaranteed, and {override.guarantee.statement()}"
        )


def _state_labels(system: System) -> list[tuple[str, str]]:
    """Returns the name and the unit of each of the state's numbers."""
    units = system.state_units or [""] * system.state_size
    if len(units) != system.state_size:
        raise InputError("state_units must have one entry for each of the state's numbers")
    return list(zip(system.names(), units, strict=True))


def _control_labels(system: System) -> list[tuple[str, str]]:
    """Returns the name and the unit of each control."""
    axes = len(system.control_low)
    names = system.control_names or [f"control_{axis}" for axis in range(axes)]
    units = system.control_units or [""] * axes
    if len(names) != axes or len(units) != axes:
        raise InputError("control_names and control_units must have one entry for each control")
    return list(zip(names, units, strict=True))


def _system_functions(exact: Traced, model: Traced, needs_features: bool) -> dict[str, Any]:
    """Returns the system's functions as C, with the loops and the parameters that they use.

    `model` is what the filter believes: a robust model, or else the same system as `exact`.
    """
    is_robust = model.system is not exact.system
    model_roles = ["barrier", "evasive"]
    if needs_features:
        model_roles.append("features")

    # The C is written from graphs, so each is first compared with its compiled kernel.
    if is_robust:
        require_agreement(exact, ["step", "margin", "barrier"])
        model_roles.append("constraint")
        require_agreement(model, model_roles)
    else:
        require_agreement(exact, ["step", "margin", *model_roles])
        model_roles.append("ceiling")

    longest_rollout = max(exact.system.rollout_steps, model.system.guaranteed_steps or 0)
    writer = Writer(longest_rollout + 2)
    functions = {role: _c_function(writer, exact, role) for role in ("step", "margin")}
    for role in model_roles:
        functions[role] = _c_function(writer, model, role)
    if is_robust and model.system.guaranteed_steps is None:
        functions["exact_barrier"] = _c_function(writer, exact, "barrier")
    return {
        "functions": functions,
        "loops": writer.loops,
        "operations": operations_in_c(writer),
        "parameters": list(writer.parameters.values()),
    }


def _c_function(writer: Writer, traced: Traced, role: str) -> tuple[str, str]:
    """Returns the list of arguments and the body of one of a system's functions."""
    function = traced.function(role)
    # A function takes the state, and perhaps then the control, and perhaps then h before the step.
    arguments = ["const double *state"]
    expressions = [f"state[{index}]" for index in range(len(traced.state))]
    if len(function.inputs) > len(expressions):
        arguments.append("const double *control")
        expressions += [f"control[{axis}]" for axis in range(len(traced.control))]
    if len(function.inputs) > len(expressions):
        arguments.append("double before")
        expressions.append("before")
    inputs = dict(zip(function.inputs, expressions, strict=True))
    return ", ".join(arguments), writer.body(inputs, function.outputs, function.raises)


def _search_values(override: BFLine) -> dict[str, Any]:
    points = override.settings.scan_points
    halvings = override.settings.refinements
    return {
        "scan_points": points,
        # Four secant steps, then two for each halving, and one more halving that rounding may need.
        "most_refinements": min(2 * halvings + 6, 128),
        "width": 0.5**halvings / points,
    }


def _most_evaluations(override: Override, robust: RobustModel | None) -> int:
    """Returns how often one call of the C can evaluate the barrier."""
    # At the state, after the nominal control, and after the backup's.
    count = 3
    if robust and robust.guaranteed_steps:
        # A backup whose guarantee can run out holds itself against a control at each limit.
        count += 2 + 4 * len(robust.control_low)
    elif robust and len(robust.noise_corners()) > 0:
        # The measured state and each corner of the noise may be tried twice.
        count += 2 * (1 + len(robust.noise_corners()))
    if isinstance(override, BFLine):
        search = _search_values(override)
        segments = 2 if isinstance(override, BFLag) else 1
        # The gate tests the search's answer once more.
        count += segments * (search["scan_points"] + search["most_refinements"]) + 1
    return count


def _network_values(network: Network, normaliser: Normaliser | None) -> dict[str, Any]:
    if not np.isfinite(network.array).all():
        raise InputError("a weight of the trained network is not finite")
    layers = []
    for index in range(len(network.sizes) - 1):
        matrix, bias = mlp.layer(network.array, network.sizes, index)
        weights = [*matrix.ravel(), *bias.ravel()]
        layers.append({"inputs": len(matrix), "outputs": bias.size, "weights": weights})
    statistics = None
    if normaliser:
        mean, std = normaliser.mean_and_std()
        statistics = {"MEAN": list(mean), "STD": list(std)}
    return {"layers": layers, "normaliser": statistics}


def _robust_values(robust: RobustModel) -> dict[str, Any]:
    no_noise = [0.0] * robust.system.state_size
    return {
        "floor": robust.backup_floor,
        "is_for_good": robust.guaranteed_steps is None,
        "corners": [no_noise, *robust.noise_corners().tolist()],
    }


def _float32_literal(number: np.float32) -> str:
    return f"{np.format_float_scientific(number)}f"


def _comment(text: object) -> str:
    """Returns printable ASCII that cannot end a C comment, start another, or join two lines."""
    plain = str(text).encode("unicode_escape").decode().replace("\\", "%")
    # A space goes into each */ and /*, and into each ??, which could begin a trigraph.
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)
