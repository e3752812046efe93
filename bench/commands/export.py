"""`barrierbench export`: a trained policy with its override as C, or without it as ONNX."""

import contextlib
import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ...algos.overrides import Override, make_override
from ...algos.overrides.registry import find_override
from ...common.inputs import InputError
from ...common.secrets import public_values
from ...envs.adapters.gym_env import builtin_name
from ...envs.registry import make_system, parameter_defaults
from ...envs.system import System
from ...experiments.schema import command_layer
from ...experiments.user_code import find_modules_in
from ..records.files import replacing
from ..terminal import say

if TYPE_CHECKING:
    from ..policy import Trained

_SETTINGS = "scan_points", "refinements", "robust", "require_guarantee"


class TrialFlags(NamedTuple):
    folder: Path | None
    env: str | None
    algorithm: str | None
    seed: int | None
    storage: str | None


class CFlags(NamedTuple):
    c: Path | None
    override: str | None
    prefix: str | None
    system: str | None
    set: list[str] | None


def export(trial: TrialFlags, onnx: Path | None, without_override: bool, flags: CFlags) -> None:
    if without_override and not onnx:
        raise InputError("--without-override needs --onnx FILE, since the C always has one")
    _check(trial, onnx, flags)
    files: dict[Path, bytes] = {}
    trained = None if flags.system else _load(trial)
    if onnx and trained and trained.runner.module_to_env.connectors and not without_override:
        raise InputError(
            f"{trained.trial.name} relies on an override or a correction, which an ONNX file "
            "cannot hold, and is unsafe alone. Export it with --c, or pass --without-override"
        )
    if flags.c:
        texts = _to_c(trained, trial, flags)
        files |= {flags.c / name: text.encode() for name, text in texts.items()}
    if onnx and trained:
        from ..export.onnx import NOT_INCLUDED, to_onnx

        files[onnx] = to_onnx(trained)
    _write_all_or_none(files)
    if onnx:
        say(f"warning: {NOT_INCLUDED}")


def _write_all_or_none(files: Mapping[Path, bytes]) -> None:
    """Writes all of the files or none, so that a new header never stands beside old code."""
    if folders := [path for path in files if path.is_dir()]:
        raise InputError(f"cannot write {folders[0]}: it is a folder")
    # Each draft takes its file's place only as the block ends, once all have been written.
    with contextlib.ExitStack() as drafts:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts.enter_context(replacing(path)).write_bytes(content)
    for path in files:
        say(f"Saved {path}")


def _check(trial: TrialFlags, onnx: Path | None, flags: CFlags) -> None:
    def refuse(given: Mapping[str, Any], reason: str) -> None:
        for name in (name for name, value in given.items() if value is not None):
            raise InputError(f"{'DIR' if name == 'folder' else f'--{name}'} {reason}")

    if not flags.c:
        refuse(flags._asdict(), "needs --c FOLDER")
    if not (flags.c or onnx):
        raise InputError("say where to write: --c FOLDER, or --onnx FILE")
    if flags.system:
        refuse(trial._asdict() | {"onnx": onnx}, "is for a trained policy, and --system has none")
        if not flags.override:
            raise InputError("--system needs --override bf-single or bf-line")
    else:
        refuse({"set": flags.set}, "needs --system, since a trial keeps what it was trained with")
        if not (trial.folder and trial.env and trial.algorithm):
            raise InputError("name a trial by DIR, --env and --algorithm, or give --system")
    if onnx and not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise InputError("export needs ONNX: pip install 'barrierbench[onnx]'")
    if onnx and onnx.suffix.lower() != ".onnx":
        raise InputError(f"{onnx} must end in .onnx")
    if flags.c:
        from ..export.c import require_prefix

        require_prefix("bb" if flags.prefix is None else flags.prefix)


def _load(trial: TrialFlags) -> "Trained":
    from ..policy import load_trained

    assert trial.folder and trial.env and trial.algorithm
    return load_trained(trial.folder, trial.env, trial.algorithm, trial.seed or 0, trial.storage)


def _to_c(trained: "Trained | None", trial: TrialFlags, flags: CFlags) -> dict[str, str]:
    from ..export.c import to_c

    if trained is None:
        override = _for_system(flags)
        module = None
        about = {"System": str(flags.system)}
    else:
        override = _for_trial(trained, flags.override)
        module = trained.runner.module
        run = f"{trained.trial.name}, after {trained.epochs} epochs, in {trial.folder}"
        about = {"Run": public_values(run), "System": trained.trial.cell.system}
        if trained.changed_modules:
            about["Warning"] = (
                f"the source of {', '.join(trained.changed_modules)} has changed since training. "
                "The filter is that of today's source, and the policy was trained on another"
            )
    return to_c(override, module, about, flags.prefix or "bb")


def _for_system(flags: CFlags) -> Override:
    find_modules_in()
    layer = command_layer(flags.set or [])
    name = builtin_name(str(flags.system)) or str(flags.system)
    values = layer.shared | layer.sections | layer.axes
    keys = (values.keys() & _SETTINGS) - parameter_defaults(name).keys()
    settings = {key: values.pop(key) for key in keys}
    return _untrained(str(flags.override), make_system(name, **values), settings)


def _for_trial(trained: "Trained", name: str | None) -> Override:
    from ...algos.networks.policies import GaussianPolicy

    runner, trained_behind = trained.runner, trained.runner.override
    if trained.broke_guarantee:
        raise InputError(
            f"the plant of {trained.trial.name} broke the guarantee in training, so the C code "
            "could not keep it. Mend the system, and train again"
        )
    if runner.env.system is None:
        raise InputError(f"{trained.trial.name} has no barrier to export. Use --onnx")
    is_plain = type(runner.module.policy) is GaussianPolicy
    if not is_plain or runner.config.algo_class.extra_inputs:
        learner = runner.config.algo_class.__name__
        raise InputError(
            f"the policy of {learner} has no version in C. Export it with --onnx, and the override "
            "alone with --system"
        )
    if len(runner.module_to_env.connectors) > (trained_behind is not None):
        first = type(runner.module_to_env.connectors[0]).__name__
        raise InputError(f"the policy's actions pass through {first}, which has no version in C")
    is_same_override = name is None or find_override(name)[0] == runner.config.override
    if trained_behind and is_same_override and (name is None or trained_behind.settings.gated):
        return trained_behind
    if name is None:
        raise InputError(f"{trained.trial.name} has no override: name one with --override")
    shared = (
        trained_behind.settings.model_dump(include=set(_SETTINGS) - {"robust"})
        if trained_behind
        else {}
    )
    return _untrained(name, runner.env.system, find_override(name)[1].values_in(shared))


def _untrained(name: str, system: System, settings: dict[str, Any]) -> Override:
    if find_override(name)[0] == "bf-lag":
        raise InputError(
            "bf-lag needs its trained network: export a trial that was trained behind it"
        )
    return make_override(name, system, **settings)
