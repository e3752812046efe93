"""A real Ray cluster whose nodes come and go, and a real MLflow server, both on loopback."""

import contextlib

import pandas as pd
import pytest
from servers import add_node, mlflow_server, ray_cluster
from support import ROOT, free_port, started, wait_for

from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study

# Lives in the experiment's folder, which no node has on its path, and imports a neighbour.
USERS_MODULE = """
import os
if "LACKS_A_LIBRARY" in os.environ:
    import a_rare_library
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
    with ray_cluster({"GATE": str(gate), "RAY_CHDIR_TO_TRIAL_DIR": "0"}) as nodes:
        yield nodes


def test_from_zero_through_bad_nodes_a_lost_node_a_lost_server_and_a_failing_trial(
    cluster, gate, tmp_path
):
    (tmp_path / "plugins.py").write_bytes((ROOT / "tests" / "systems" / "plugins.py").read_bytes())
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
        # Another folder for a node that starts elsewhere, as its local disk would be.
        "/proc/self/cwd/shared",
    ]
    settings = {"RAY_ADDRESS": cluster.address, "MLFLOW_TRACKING_URI": f"http://127.0.0.1:{port}"}
    settings |= {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}

    def both_train():
        assert driver.poll() is None, log.read_text()
        runs = Store(Study.load(out)).runs() if (out / "study.json").exists() else {}
        return sum("env_steps" in run.data.metrics for run in runs.values()) == 2

    with contextlib.ExitStack() as stack:
        with mlflow_server(tmp_path, port):
            driver = stack.enter_context(started(command, log, env=settings, cwd=tmp_path))
            wait_for(lambda: "Waiting for one to join" in log.read_text(), "the driver", log=log)
            good = [add_node(cluster, tmp_path) for _ in range(2)]
            bad = add_node(cluster, gate.parent, {"LACKS_A_LIBRARY": "1"})
            wait_for(lambda: "stay off" in log.read_text(), "the bad node's name", log=log)
            wait_for(both_train, "a trial on each node", log=log)
        wait_for(lambda: "Cannot write to MLflow" in log.read_text(), "the outage", log=log)
        cluster.remove_node(good[0], allow_graceful=False)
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
    (warning,) = [line for line in log.read_text().splitlines() if "stay off" in line]
    assert bad.node_id[:8] in warning
    assert "does not share the storage" in warning
    assert "No module named 'a_rare_library'" in warning
    assert study.invocations[0]["concurrency"] == 2

    # With only that node left, there is nothing to wait for.
    cluster.remove_node(good[1])
    again = [*command, "--tracking-uri", f"sqlite:///{tmp_path}/other.db"]
    with started(again, tmp_path / "again", env=settings, cwd=tmp_path) as driver:
        assert driver.wait(400) == 2
    assert bad.node_id[:8] in (tmp_path / "again").read_text()
