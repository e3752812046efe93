"""MLflow on PostgreSQL, and behind a host name."""

import numpy as np
import pandas as pd
import pytest
from records import EPOCHS, ODD, Recording
from servers import answers, mlflow_server, postgres
from support import files_with, free_port, started, wait_for

from barrierbench.inputs import InputError

PASSWORD = "pa/ss@w0rd"


@pytest.fixture(scope="module")
def database():
    with postgres(PASSWORD) as place:
        yield place


def test_postgresql_with_a_password_and_a_nul(database, cli, tmp_path, monkeypatch):
    uri = f"postgresql://me:{PASSWORD}@{database}/postgres"
    recording = Recording(tmp_path, uri)
    recording.report(0, 1, 2, status="FAILED", cause="a\0b \ud800", details="c\0d")
    recording.report(1, 1, EPOCHS)
    assert recording.tracker.close(60) == recording.said == []
    assert recording.run(0).data.tags["traceback"] == r"c\x00d"

    status, output = cli("ui", tmp_path)
    assert (status, "set MLFLOW_TRACKING_URI" in output) == (2, True)
    status, output = cli("ui", tmp_path, "--tracking-uri", uri.replace("pa/", "wr0ng/"))
    assert (status, "authentication failed" in output, "wr0ng" in output) == (2, True, False)

    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert cli("report", tmp_path)[0] == 0
    metrics = pd.read_csv(tmp_path / "report" / "metrics.csv")
    np.testing.assert_array_equal(metrics[metrics.seed == 1].odd, ODD)
    port, log = free_port(), tmp_path / "ui.log"
    with started(["barrierbench", "ui", tmp_path, "--port", port], log, cwd=tmp_path):
        page = f"http://127.0.0.1:{port}/api/2.0/mlflow/runs/get?run_id="
        wait_for(lambda: answers(page + recording.run(1).info.run_id), "the run's page", log=log)
    assert files_with("w0rd", tmp_path) == []


def test_a_host_name_that_the_server_refuses_is_named_with_the_flag(tmp_path):
    port = free_port()
    with mlflow_server(tmp_path, port, "--allowed-hosts", f"localhost:{port}"):
        with pytest.raises(InputError, match=f"--allowed-hosts 127.0.0.1:{port}"):
            Recording(tmp_path, f"http://127.0.0.1:{port}")
        recording = Recording(tmp_path, f"http://localhost:{port}")
        recording.report(0, 1, EPOCHS)
        assert recording.tracker.close(60) == []
        assert len(recording.epochs(0)) == EPOCHS
