"""Our own Ray under adverse conditions. Each test starts one."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import ray

from barrierbench.bench.cluster.connection import connected

pytestmark = pytest.mark.usefixtures("no_ray")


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
