"""`barrierbench export`: a trained policy as an ONNX file."""

import importlib.util
from pathlib import Path

from ...inputs import InputError
from ..policy import load_trained
from ..records.study import replacing
from ..terminal import say


def export(
    folder: Path, env: str, algorithm: str, seed: int, storage: str | None, path: Path
) -> None:
    if importlib.util.find_spec("onnx") is None:
        raise InputError("export needs ONNX: pip install 'barrierbench[onnx]'")
    if path.suffix.lower() != ".onnx":
        raise InputError(f"{path} must end in .onnx")
    from ..export.onnx import NOT_INCLUDED, to_onnx

    model = to_onnx(load_trained(folder, env, algorithm, seed, storage))
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        draft.write_bytes(model)
    say(f"Saved {path}\nwarning: {NOT_INCLUDED}")
