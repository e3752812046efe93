"""Addresses that lead nowhere, and the process that the command becomes."""

import socket
import sys

import pytest
import ray
from support import free_port

from barrierbench.bench.cli import main
from barrierbench.bench.cluster.connection import cluster_address
from barrierbench.common.inputs import InputError

GRID = "--set=envs=double-integrator", "--set=algorithms=trpo"


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--address={}", "cannot reach the Ray cluster"),
        ("--address=127.0.0.1", "expected HOST:PORT"),
        ("--address=http://{}", "cannot use the Ray job server"),
        ("--address=ray://{}", "http://HEAD:8265"),
        ("--tracking-uri=http://me:s3cr3t@{}", "cannot use MLflow"),
    ],
)
def test_an_unreachable_service_is_a_short_error(flag, message, cli, tmp_path):
    closed = f"127.0.0.1:{free_port()}"
    status, output = cli("run", "quick", *GRID, "--out", tmp_path, flag.format(closed))
    assert status == 2
    assert output.count("\n") == 1
    assert message in output
    assert "s3cr3t" not in output
    assert not (tmp_path / "study.json").exists()


def test_a_port_that_accepts_and_stays_silent_is_no_cluster(monkeypatch):
    monkeypatch.setattr("barrierbench.bench.cluster.connection._CONNECT_SECONDS", 0.3)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(InputError, match="cannot reach the Ray cluster"),
    ):
        cluster_address(f"127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.usefixtures("embedded_ray")
def test_a_head_that_asks_for_a_token_is_found():
    address = ray.get_runtime_context().gcs_address
    assert cluster_address(address) == address


def test_auto_is_checked_like_any_address(cli, tmp_path, monkeypatch):
    # Other tests run their own Ray beside this one.
    monkeypatch.setattr("ray._private.services.find_gcs_addresses", set)
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    command = "run", "quick", *GRID, "--out", tmp_path / "out", "--address", "auto"
    assert cli(*command) == (2, "error: the address is auto, but no Ray runs on this machine\n")
    (tmp_path / "ray").mkdir()
    (tmp_path / "ray" / "ray_current_cluster").write_text(stale := f"127.0.0.1:{free_port()}")
    assert f"cannot reach the Ray cluster at {stale}" in cli(*command)[1]


def test_play_starts_again_with_the_workers_hash_seed(monkeypatch):
    def execve(python, command, variables):
        sys.exit((command[1:], variables["PYTHONHASHSEED"]))

    monkeypatch.setattr("os.execve", execve)
    monkeypatch.setattr("sys.orig_argv", ["python", "barrierbench", "play", "out"])
    monkeypatch.setattr("sys.argv", ["barrierbench", "play", "out"])
    monkeypatch.setenv("PYTHONHASHSEED", "random")
    with pytest.raises(SystemExit) as restart:
        main()
    assert restart.value.code == (["barrierbench", "play", "out"], "0")
