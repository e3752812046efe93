import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest
import ray
from support import free_port

from barrierbench.bench.cli import main
from barrierbench.bench.cluster.connection import connected

pytestmark = pytest.mark.usefixtures("no_ray")


def test_unreachable_services_are_short_errors(cli, tmp_path):
    closed = f"127.0.0.1:{free_port()}"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for flags, message in [
            (("--address", closed), "cannot reach the Ray cluster"),
            (("--address", f"127.0.0.1:{silent.getsockname()[1]}"), "cannot reach the Ray cluster"),
            (("--address", f"http://{closed}"), "cannot use the Ray job server"),
            (("--address", f"ray://{closed}"), "http://HEAD:8265"),
            (("--tracking-uri", f"http://me:secret@{closed}"), "cannot use MLflow"),
        ]:
            status, output = cli("run", "timing", "--out", tmp_path, *flags)
            assert status == 2
            assert output.count("\n") == 1
            assert message in output
            assert "secret" not in output
    assert not (tmp_path / "study.json").exists()


def test_auto_is_checked_like_any_address(cli, tmp_path, monkeypatch):
    # Other tests run their own Ray beside this one.
    monkeypatch.setattr("ray._private.services.find_gcs_addresses", set)
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    command = "run", "timing", "--out", tmp_path / "out", "--address", "auto"
    assert cli(*command) == (2, "error: the address is auto, but no Ray runs on this machine\n")
    (tmp_path / "ray").mkdir()
    (tmp_path / "ray" / "ray_current_cluster").write_text(stale := f"127.0.0.1:{free_port()}")
    assert f"cannot reach the Ray cluster at {stale}" in cli(*command)[1]


def test_workers_that_never_start_are_an_error(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("barrierbench.bench.cluster.nodes._START_SECONDS", 2)
    monkeypatch.setattr(
        "barrierbench.bench.cluster.connection.shlex", SimpleNamespace(quote=lambda _: "false")
    )
    status, output = cli("run", "timing", "--out", tmp_path)
    assert status == 2
    assert "started no worker in 2 s" in output


def test_embedded_workers_keep_the_users_proxy_and_start_from_any_path(monkeypatch, tmp_path):
    (tmp_path / "my env").symlink_to(sys.prefix)
    monkeypatch.setattr("sys.executable", str(tmp_path / "my env" / "bin" / "python"))
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:8")
    monkeypatch.delenv("HTTP_PROXY", raising=False)

    def proxies():
        return os.environ.get("http_proxy"), os.environ.get("HTTP_PROXY")

    with connected(cpus=1):
        assert (
            ray.get(ray.remote(proxies).remote(), timeout=120)
            == proxies()
            == ("http://127.0.0.1:8", None)
        )


def test_a_start_that_times_out_is_tried_again_and_leaves_nothing(monkeypatch):
    usual, left = ray.init, []

    def slow_at_first(**options):
        if not left:
            left.append(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"]))
            raise Exception("The current node timed out during startup.")
        return usual(**options)

    monkeypatch.setattr(ray, "init", slow_at_first)
    with connected(cpus=1):
        assert ray.is_initialized()
        assert left[0].wait(10) != 0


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
