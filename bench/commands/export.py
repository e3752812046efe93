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

_OVERRIDE_SETTINGS = {"scan_points", "refinements", "robust", "require_guarantee"}
"""The override's settings that bear on the C."""
_DEFAULT_PREFIX = "bb"


class TrialFlags(NamedTuple):
    """The flags that name a trained policy."""

    folder: Path | None
    env: str | None
    algorithm: str | None
    seed: int | None
    storage: str | None


class CFlags(NamedTuple):
    """The flags that only an export as C has."""

    c: Path | None
    override: str | None
    prefix: str | None
    system: str | None
    set: list[str] | None


def export(trial: TrialFlags, onnx: Path | None, without_override: bool, flags: CFlags) -> None:
    """Writes the files that the flags ask for.

    Args:
        trial: Names the trained policy, unless `flags.system` asks for an override alone.
        onnx: The ONNX file to write, if any.
        without_override: Allows an ONNX file of a policy that relies on an override.
        flags: What to write as C, if anything.
    """
    if without_override and not onnx:
        raise InputError("--without-override needs --onnx FILE, since the C always has one")
    _check_flags(trial, onnx, flags)
    trained = None if flags.system else _load(trial)
    if onnx and trained and trained.runner.module_to_env.connectors and not without_override:
        raise InputError(
            f"{trained.trial.name} relies on an override or a correction, which an ONNX file "
            "cannot hold, and is unsafe alone. Export it with --c, or pass --without-override"
        )

    files: dict[Path, bytes] = {}
    if flags.c:
        for name, text in _to_c(trained, trial, flags).items():
            files[flags.c / name] = text.encode()
    if onnx and trained:
        from ..export.onnx import NOT_INCLUDED, to_onnx

        files[onnx] = to_onnx(trained)
    _write_all_or_none(files)
    if onnx:
        say(f"warning: {NOT_INCLUDED}")


def _write_all_or_none(files: Mapping[Path, bytes]) -> None:
    """Writes all of the files or none, so that a new header never stands beside old code."""
    for path in files:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
    # Each draft takes its file's place only as the block ends, once all have been written.
    with contextlib.ExitStack() as drafts:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = drafts.enter_context(replacing(path))
            draft.write_bytes(content)
    for path in files:
        say(f"Saved {path}")


def _check_flags(trial: TrialFlags, onnx: Path | None, flags: CFlags) -> None:
    """Raises for flags that do not go together, before anything slow is loaded."""
    if not flags.c:
        _refuse_any(flags._asdict(), "needs --c FOLDER")
    if not (flags.c or onnx):
        raise InputError("say where to write: --c FOLDER, or --onnx FILE")
    if flags.system:
        for_a_policy = trial._asdict() | {"onnx": onnx}
        _refuse_any(for_a_policy, "is for a trained policy, and --system has none")
        if not flags.override:
            raise InputError("--system needs --override bf-single or bf-line")
    elif flags.set is not None:
        raise InputError("--set needs --system, since a trial keeps what it was trained with")
    elif not (trial.folder and trial.env and trial.algorithm):
        raise InputError("name a trial by DIR, --env and --algorithm, or give --system")
    if onnx and not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise InputError("export needs ONNX: pip install 'barrierbench[onnx]'")
    if onnx and onnx.suffix.lower() != ".onnx":
        raise InputError(f"{onnx} must end in .onnx")
    if flags.prefix is not None:
        from ..export.c import require_prefix

        require_prefix(flags.prefix)


def _refuse_any(flags: Mapping[str, Any], reason: str) -> None:
    """Raises if any of these flags was given."""
    given = [name for name, value in flags.items() if value is not None]
    if given:
        flag = "DIR" if given[0] == "folder" else f"--{given[0]}"
        raise InputError(f"{flag} {reason}")


def _load(trial: TrialFlags) -> "Trained":
    from ..policy import load_trained

    assert trial.folder and trial.env and trial.algorithm
    return load_trained(trial.folder, trial.env, trial.algorithm, trial.seed or 0, trial.storage)


def _to_c(trained: "Trained | None", trial: TrialFlags, flags: CFlags) -> dict[str, str]:
    from ..export.c import to_c

    prefix = flags.prefix or _DEFAULT_PREFIX
    if trained is None:
        return to_c(_override_for_system(flags), None, {"System": str(flags.system)}, prefix)

    system = _exportable_system(trained)
    override = _override_for_trial(trained, system, flags.override)
    run = f"{trained.trial.name}, after {trained.epochs} epochs, in {trial.folder}"
    about = {"Run": public_values(run), "System": trained.trial.cell.system}
    if trained.changed_modules:
        about["Warning"] = (
            f"the source of {', '.join(trained.changed_modules)} has changed since training. "
            "The filter is that of today's source, and the policy was trained on another"
        )
    return to_c(override, trained.runner.module, about, prefix)


def _override_for_system(flags: CFlags) -> Override:
    """Returns the override that --system, --override and --set describe."""
    find_modules_in()
    layer = command_layer(flags.set or [])
    name = builtin_name(str(flags.system)) or str(flags.system)
    parameters = layer.shared | layer.sections | layer.axes
    # A system's own parameter keeps its name, even if an override's setting has the same one.
    setting_keys = (parameters.keys() & _OVERRIDE_SETTINGS) - parameter_defaults(name).keys()
    settings = {key: parameters.pop(key) for key in setting_keys}
    return _untrained(str(flags.override), make_system(name, **parameters), settings)


def _exportable_system(trained: "Trained") -> System:
    """Returns the trial's system, or raises if the C could not act as the trial does."""
    from ...algos.networks.policies import GaussianPolicy

    runner = trained.runner
    if trained.broke_guarantee:
        raise InputError(
            f"the plant of {trained.trial.name} broke the guarantee in training, so the C code "
            "could not keep it. Mend the system, and train again"
        )
    if runner.env.system is None:
        raise InputError(f"{trained.trial.name} has no barrier to export. Use --onnx")
    algorithm_class = runner.config.algo_class
    if type(runner.module.policy) is not GaussianPolicy or algorithm_class.extra_inputs:
        raise InputError(
            f"the policy of {algorithm_class.__name__} has no version in C. Export it with --onnx, "
            "and the override alone with --system"
        )
    # An override is the last connector, and the only one that the C has.
    connectors = runner.module_to_env.connectors
    others = connectors[:-1] if runner.override else connectors
    if others:
        name = type(others[0]).__name__
        raise InputError(f"the policy's actions pass through {name}, which has no version in C")
    return runner.env.system


def _override_for_trial(trained: "Trained", system: System, name: str | None) -> Override:
    """Returns the trial's own override, or a new one if --override names another."""
    own = trained.runner.override
    if name is None:
        if own is None:
            raise InputError(f"{trained.trial.name} has no override: name one with --override")
        return own
    if own is None:
        return _untrained(name, system, {})

    chosen, settings_model = find_override(name)
    if chosen == trained.runner.config.override and own.settings.gated:
        return own
    # The new override searches as finely as the trial's did, and is robust whatever that was.
    inherited = own.settings.model_dump(include=_OVERRIDE_SETTINGS - {"robust"})
    return _untrained(name, system, settings_model.values_in(inherited))


def _untrained(name: str, system: System, settings: dict[str, Any]) -> Override:
    if find_override(name)[0] == "bf-lag":
        raise InputError(
            "bf-lag needs its trained network: export a trial that was trained behind it"
        )
    return make_override(name, system, **settings)
