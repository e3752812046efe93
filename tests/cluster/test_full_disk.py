"""An output folder on a small disk, which only this test's processes see."""

import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

GRID = "envs=double-integrator algorithms=trpo epochs=60 steps_per_epoch=300 checkpoint_seconds=0"


@pytest.mark.parametrize("size", ["300k", "1500k"])
def test_a_full_disk_takes_one_line_and_the_run_goes_on_once_there_is_room(size, tmp_path):
    """Checkpoints fill the smaller disk. MLflow fills the larger, during training or after it."""
    (tmp_path / "disk").mkdir()
    program = shlex.quote(str(Path(sys.executable).with_name("barrierbench")))
    run = f"{program} run quick --out disk/out --set " + " --set ".join(GRID.split())
    steps = [
        f"mount -t tmpfs -o size={size} none disk",
        f"{run} >progress 2>errors",
        "echo $? >status",
        "mount -o remount,size=100m disk",
        f"{run} && cp disk/out/report/metrics.csv .",
    ]
    command = ["unshare", "--mount", "bash", "-c", "\n".join(steps)]
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    status, progress, errors = (
        (tmp_path / name).read_text() for name in ("status", "progress", "errors")
    )
    assert status == "2\n"
    assert errors.startswith("error: the disk is full"), errors
    assert errors.count("\n") == 1, errors
    assert "full" not in progress, progress
    assert "FAILED" not in progress, progress
    assert again.returncode == 0, again.stdout + again.stderr
    assert pd.read_csv(tmp_path / "metrics.csv").epoch.tolist() == [*range(1, 61)] * 2
