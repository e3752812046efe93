"""MLflow on PostgreSQL, on MySQL, and behind a host name."""

import html
import re
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from records import EPOCHS, ODD, Recording
from servers import answers, mariadb, mlflow_server, postgres
from support import files_with, free_port, started, wait_for

from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study
from barrierbench.common.inputs import InputError

PASSWORD = "pa/ss@w0rd-of-ours"


@pytest.fixture(scope="module")
def database():
    with postgres(PASSWORD) as place:
        yield place


def test_postgresql_with_a_password_and_a_nul(database, cli, tmp_path, monkeypatch):
    uri = f"postgresql://me:{PASSWORD}@{database}/postgres"
    recording = Recording(tmp_path, uri)
    recording.report(0, 1, 2, status="FAILED", cause="a\0b \ud800", details="c\0d")
    recording.report(1, 1, EPOCHS)
    assert recording.said == []
    assert recording.run(0).data.tags["traceback"] == r"c\x00d"

    status, output = cli("ui", tmp_path)
    assert status == 2
    assert "set MLFLOW_TRACKING_URI" in output
    status, output = cli("ui", tmp_path, "--tracking-uri", uri.replace("pa/", "wr0ng/"))
    assert status == 2
    assert "authentication failed" in output
    assert "wr0ng" not in output

    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert cli("report", tmp_path)[0] == 0
    metrics = pd.read_csv(tmp_path / "report" / "metrics.csv")
    np.testing.assert_array_equal(metrics[metrics.seed == 1].odd, ODD)
    port, log = free_port(), tmp_path / "ui.log"
    with started(["barrierbench", "ui", tmp_path, "--port", port], log, cwd=tmp_path):
        page = f"http://127.0.0.1:{port}/api/2.0/mlflow/runs/get?run_id="
        wait_for(lambda: answers(page + recording.run(1).info.run_id), "the run's page", log=log)
    assert files_with("w0rd-of-ours", tmp_path) == []


def test_a_moved_folder_opens_on_mysql(cli, tmp_path):
    with mariadb(tmp_path / "server") as place:
        (tmp_path / "first").mkdir()
        recording = Recording(tmp_path / "first", f"mysql+pymysql://{place}/runs")
        recording.report(0, 1, EPOCHS)
        assert recording.said == []
        moved = (tmp_path / "first").rename(tmp_path / "moved")
        store = Store(Study.load(moved))
        store.prepare()
        (run,) = store.runs().values()
        assert run.info.artifact_uri == f"{moved.as_uri()}/artifacts/{run.info.run_id}/artifacts"
        assert cli("report", moved)[0] == 0
    assert len(pd.read_csv(moved / "report" / "metrics.csv")) == EPOCHS


def test_a_host_name_that_the_server_refuses_is_named_with_the_flag(tmp_path):
    port = free_port()
    with mlflow_server(tmp_path, port, "--allowed-hosts", f"localhost:{port}"):
        with pytest.raises(InputError, match=f"--allowed-hosts 127.0.0.1:{port}"):
            Recording(tmp_path, f"http://127.0.0.1:{port}")
        recording = Recording(tmp_path, f"http://localhost:{port}")
        recording.report(0, 1, EPOCHS)
        assert len(recording.epochs(0)) == EPOCHS


def test_a_run_s_page_on_a_server_has_a_line_that_loads_its_policy(no_ray, cli, tmp_path):
    label = "o'dd `one`"
    entry = {"name": "bf-line", "label": label}
    small = [f"algorithms=[{entry}]", "envs=double-integrator", "seeds=3", "epochs=2"]
    small += ["steps_per_epoch=400", "num_envs=2"]
    port = free_port()
    with mlflow_server(tmp_path, port):
        places = "--tracking-uri", f"http://127.0.0.1:{port}", "--storage", tmp_path / "bucket"
        values = (f"--set={value}" for value in small)
        status, output = cli("run", "quick", "--out", tmp_path / "out", *places, *values)
        assert status == 0, output
        store = Store(Study.load(tmp_path / "out"))
        (run,) = store.runs().values()
        description = store.client.get_experiment(store.experiment_id).tags["mlflow.note.content"]
        stored = [file.path for file in store.client.list_artifacts(run.info.run_id, "report")]
    assert f"no unsafe episode is {label}" in html.unescape(description)
    assert run.data.metrics["final/reward"] == pytest.approx(run.data.metrics["episode_reward"])

    link, code = run.data.tags["mlflow.note.content"].split("\n\n")
    assert f"{run.info.run_id}/artifacts/report/index.html" in link
    assert "report/index.html" in stored
    place = Path(re.search("checkpoints are in '(.*)'", code)[1])
    assert place.is_relative_to(tmp_path / "bucket")
    assert list(place.glob("epoch-000002-*.npz"))
    exec(textwrap.dedent(code), names := {})
    assert names["policy"]([0.0, 0.0], [5.0, 0.0]).shape == (1,)
