"""One sweep on embedded Ray that is interrupted in every way, and must still come out right."""

import contextlib
import ipaddress
import os
import signal
import sqlite3
from types import SimpleNamespace

import pandas as pd
import psutil
import pytest
from support import ROOT, is_alive, started, untimed, wait_for

from barrierbench.bench.run.training import Training
from barrierbench.experiments.expansion import load_experiment

EXPERIMENT = """
envs: {name: "plugins:Gated", label: gated, horizon: 20}
algorithms: [lag, bf-lag]
seeds: 0
epochs: 40
steps_per_epoch: 100
num_envs: 10
critic_steps: 2
proposal_steps: 2
checkpoint_seconds: 0
concurrency: 1
"""


def query(out, statement):
    uri = f"{(out / 'mlflow.db').as_uri()}?mode=ro"
    try:
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as database:
            return [value for (value,) in database.execute(statement)]
    except sqlite3.OperationalError:
        return []


def epochs(out):
    return len(query(out, "SELECT step FROM metrics WHERE key = 'env_steps'"))


def statuses(out):
    return query(out, "SELECT status FROM runs")


def listening_addresses(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            for connection in process.net_connections("tcp"):
                if connection.status == psutil.CONN_LISTEN:
                    address = ipaddress.ip_address(connection.laddr.ip)
                    yield getattr(address, "ipv4_mapped", None) or address


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """What was seen of a sweep that met Ctrl-C, a kill, a torn checkpoint and a dead worker."""
    home = tmp_path_factory.mktemp("sweep")
    file, out, gate, log = (home / name for name in ("study.yaml", "out", "gate", "log"))
    file.write_text(EXPERIMENT)
    gate.touch()
    seen = SimpleNamespace(file=file, out=out, log=log)
    command = ["barrierbench", "run", file, "--out", out]
    options = {"cwd": ROOT / "tests" / "systems", "env": {"GATE": str(gate)}}

    @contextlib.contextmanager
    def training(*flags):
        with started([*command, *flags], log, **options) as driver:
            target = epochs(out) + 2
            wait_for(lambda: epochs(out) >= target or driver.poll() is not None, "epochs", log=log)
            assert driver.poll() is None, log.read_text()
            family = driver.children(recursive=True)
            yield driver, family
            wait_for(lambda: not any(map(is_alive, family)), "Ray's end", 30)

    with training() as (driver, family):
        seen.addresses = list(listening_addresses(family))
        with started(command, home / "rival", **options) as rival:
            seen.rival = rival.wait(200), (home / "rival").read_text()
        os.killpg(driver.pid, signal.SIGINT)
        seen.exit_after_ctrl_c = driver.wait(60)
    seen.runs_after_ctrl_c = statuses(out)

    with training() as (driver, _):
        driver.kill()
    newest = max((out / "checkpoints").glob("*/epoch-*"))
    newest.write_bytes(newest.read_bytes()[:-200])

    with training("--set", "concurrency=2") as (driver, _):
        wait_for(lambda: statuses(out) == ["RUNNING"] * 2, "both trials")
        workers = [p for p in driver.children(recursive=True) if p.name().endswith(".train")]
        workers[0].kill()
        gate.unlink()
        assert driver.wait(400) == 0, log.read_text()
    return seen


def test_ray_listens_on_loopback_only(sweep):
    assert sweep.addresses
    assert all(address.is_loopback for address in sweep.addresses)


def test_a_second_run_in_the_folder_is_refused(sweep):
    status, output = sweep.rival
    assert status == 2
    assert "in use by another" in output


def test_ctrl_c_ends_the_open_run(sweep):
    assert sweep.exit_after_ctrl_c == 130
    assert sweep.runs_after_ctrl_c == ["KILLED"]


def test_no_interruption_shows_a_traceback(sweep):
    assert "Traceback" not in sweep.log.read_text()


def test_mlflow_has_every_epoch_once(sweep):
    assert statuses(sweep.out) == ["FINISHED"] * 2
    assert epochs(sweep.out) == 80


def test_the_metrics_are_those_of_an_undisturbed_trial(sweep, embedded_ray, tmp_path):
    recorded = pd.read_csv(sweep.out / "report" / "metrics.csv", float_precision="round_trip")
    for trial in load_experiment(str(sweep.file)).trials:
        undisturbed = Training(trial, str(tmp_path))
        undisturbed.advance(1e9)
        rows = recorded[recorded.algorithm == trial.cell.algorithm]
        rows = rows.drop(columns=["env", "algorithm", "seed"])
        pd.testing.assert_frame_equal(
            untimed(rows), untimed(undisturbed.history), check_dtype=False, check_exact=True
        )
