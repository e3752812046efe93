"""A real two-node Ray cluster and a real MLflow server, both on loopback."""

import contextlib
import os
import socket
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
import ray
import requests
from ray.cluster_utils import Cluster
from support import ROOT, free_port, started, wait_for

from barrierbench.bench.cluster.connection import connected
from barrierbench.bench.cluster.embedded import on_loopback
from barrierbench.bench.environment import environment
from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study

# Lives in the experiment's folder, which no node has on its path, and imports a neighbour.
USERS_MODULE = """
from plugins import Gated, Halfway, NotANumber
from barrierbench.algos import TRPO, TRPOLearner

class Greedy(TRPOLearner):
    def improve(self, rollout, advantages):
        return super().improve(rollout, advantages.clip(0)) | {"own_metric": 1.0}

class Optimist(TRPO):
    learner_class = Greedy
"""
EXPERIMENT = """
envs: [{name: "mine:Gated", label: gated}, {name: "mine:NotANumber", label: broken}]
algorithms: ["mine:Halfway", "mine:Optimist"]
seeds: 0
epochs: 40
steps_per_epoch: 300
num_envs: 10
critic_steps: 1
checkpoint_seconds: 0.5
"""


@pytest.fixture(scope="module")
def gate(tmp_path_factory):
    return tmp_path_factory.mktemp("cluster") / "gate"


@pytest.fixture(scope="module")
def cluster(gate):
    options = {"num_cpus": 1, "object_store_memory": 100 * 2**20}
    with on_loopback(), environment({"GATE": str(gate)}):
        head = {"include_dashboard": False, "_system_config": {"health_check_period_ms": 500}}
        nodes = Cluster(initialize_head=True, head_node_args=options | head)
        with environment({"LACKS_A_LIBRARY": "1"}), contextlib.chdir(gate.parent):
            nodes.add_node(**options)
    yield nodes
    nodes.shutdown()


@contextlib.contextmanager
def mlflow_server(folder, port):
    command = [
        *("mlflow", "server", "--host", "127.0.0.1", "--port", port, "--workers", 1),
        *("--backend-store-uri", f"sqlite:///{folder}/server.db"),
    ]

    def answers():
        with contextlib.suppress(requests.ConnectionError):
            return requests.get(f"http://127.0.0.1:{port}/health").ok

    quiet = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with started(command, folder / "server.log", cwd=folder, env=quiet):
        wait_for(answers, "the MLflow server", log=folder / "server.log")
        yield


def test_unreachable_services_are_short_errors(cli, tmp_path):
    closed = f"127.0.0.1:{free_port()}"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for flags, message in [
            (("--address", closed), "cannot reach the Ray cluster"),
            (("--address", f"127.0.0.1:{silent.getsockname()[1]}"), "cannot reach the Ray cluster"),
            (("--address", f"http://{closed}"), "ray job submit"),
            (("--tracking-uri", f"http://me:secret@{closed}"), "cannot use MLflow"),
        ]:
            status, output = cli("run", "timing", "--out", tmp_path, *flags)
            assert (status, output.count("\n")) == (2, 1)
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
    monkeypatch.setattr("barrierbench.bench.cluster.connection._START_SECONDS", 2)
    monkeypatch.setattr(
        "barrierbench.bench.cluster.connection.shlex", SimpleNamespace(quote=lambda _: "false")
    )
    status, output = cli("run", "timing", "--out", tmp_path)
    assert (status, "embedded Ray started no worker" in output) == (2, True)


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


def test_a_node_that_lacks_a_library_or_the_storage_is_named(cluster, tmp_path):
    (tmp_path / "needy.py").write_text(
        "import os\nfrom barrierbench.envs.car import Car\n"
        "if 'LACKS_A_LIBRARY' in os.environ:\n    import a_rare_library\n"
    )
    # This path is another folder for each process, as a local disk is for each node.
    flags = (
        "--set",
        "envs=needy:Car",
        "--address",
        cluster.address,
        "--storage",
        "/proc/self/cwd/own",
    )
    command, log = ["barrierbench", "run", "timing", *flags], tmp_path / "log"
    with (
        on_loopback(),
        started(command, log, cwd=tmp_path) as driver,
    ):
        assert driver.wait(400) == 2
    assert "does not share the storage" in log.read_text()
    assert (
        "cannot import needy: ModuleNotFoundError: No module named 'a_rare_library'"
        in log.read_text()
    )


def test_a_sweep_survives_a_lost_node_a_lost_server_and_a_failing_trial(cluster, gate, tmp_path):
    (tmp_path / "plugins.py").write_bytes((ROOT / "tests" / "plugins.py").read_bytes())
    (tmp_path / "mine.py").write_text(USERS_MODULE)
    (tmp_path / "study.yaml").write_text(EXPERIMENT)
    gate.touch()
    out, log, port = tmp_path / "out", tmp_path / "log", free_port()
    command = [
        "barrierbench",
        "run",
        tmp_path / "study.yaml",
        "--out",
        out,
        "--storage",
        tmp_path / "shared",
    ]
    settings = {"RAY_ADDRESS": cluster.address, "MLFLOW_TRACKING_URI": f"http://127.0.0.1:{port}"}
    settings |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}

    def both_train():
        assert driver.poll() is None, log.read_text()
        runs = Store(Study.load(out)).runs() if (out / "study.json").exists() else {}
        return sum("env_steps" in run.data.metrics for run in runs.values()) == 2

    with contextlib.ExitStack() as stack:
        with mlflow_server(tmp_path, port):
            driver = stack.enter_context(started(command, log, env=settings))
            wait_for(both_train, "a trial on each node", log=log)
        wait_for(lambda: "Cannot write to MLflow" in log.read_text(), "the outage", log=log)
        cluster.remove_node(next(iter(cluster.worker_nodes)), allow_graceful=False)
        gate.unlink()
        stack.enter_context(mlflow_server(tmp_path, port))
        assert driver.wait(400) == 1, log.read_text()

        study = Study.load(out)
        store = Store(study)
        runs = store.client.search_runs([store.experiment_id])
        assert sorted(run.info.status for run in runs) == ["FAILED"] * 2 + ["FINISHED"] * 2
        for run in runs:
            if run.data.tags["env"] == "broken":
                assert "NaN or infinity in the environment's rewards" in run.data.tags["cause"]
            else:
                history = store.client.get_metric_history(run.info.run_id, "env_steps")
                assert sorted(metric.step for metric in history) == list(range(1, 41))
        assert store.client.list_artifacts(store.runs()[study.trials[0].key].info.run_id, "report")
    assert pd.read_csv(out / "report" / "metrics.csv").own_metric.sum() == 40
    assert "2 of 4 trials have not finished" in (out / "report" / "index.html").read_text()
    assert not (out / "checkpoints").exists()
    assert "lost its process or node" in log.read_text()
    assert "raylet" not in log.read_text()
