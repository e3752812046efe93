"""One sweep on embedded Ray that is interrupted in every way, and must still come out right."""

import contextlib
import ipaddress
import os
import signal
import sqlite3

import pandas as pd
import psutil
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


def listening_addresses(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            for connection in process.net_connections("tcp"):
                if connection.status == psutil.CONN_LISTEN:
                    address = ipaddress.ip_address(connection.laddr.ip)
                    yield getattr(address, "ipv4_mapped", None) or address


def test_every_epoch_is_recorded_once_whatever_happens(no_ray, cli, tmp_path, request):
    file, out, gate, log = (tmp_path / name for name in ("study.yaml", "out", "gate", "log"))
    file.write_text(EXPERIMENT)
    gate.touch()

    def epochs():
        return len(query(out, "SELECT step FROM metrics WHERE key = 'env_steps'"))

    @contextlib.contextmanager
    def training(*flags):
        command = ["barrierbench", "run", file, "--out", out, *flags]
        with started(
            command, log, cwd=ROOT / "tests" / "systems", env={"GATE": str(gate)}
        ) as driver:
            target = epochs() + 2
            wait_for(lambda: epochs() >= target or driver.poll() is not None, "epochs", log=log)
            assert driver.poll() is None, log.read_text()
            family = driver.children(recursive=True)
            yield driver, family
            wait_for(lambda: not any(map(is_alive, family)), "Ray's end", 30)

    with training() as (driver, family):
        addresses = list(listening_addresses(family))
        assert addresses
        assert all(address.is_loopback for address in addresses)
        status, output = cli("run", file, "--out", out)
        assert status == 2
        assert "in use by another" in output
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(60) == 130
    assert query(out, "SELECT status FROM runs") == ["KILLED"]

    with training() as (driver, _):
        driver.kill()
    newest = max((out / "checkpoints").glob("*/epoch-*"))
    newest.write_bytes(newest.read_bytes()[:-200])

    with training("--set", "concurrency=2") as (driver, _):

        def workers():
            return [p for p in driver.children(recursive=True) if p.name().endswith(".train")]

        wait_for(lambda: query(out, "SELECT status FROM runs") == ["RUNNING"] * 2, "both trials")
        workers()[0].kill()
        gate.unlink()
        assert driver.wait(400) == 0, log.read_text()
    assert "Traceback" not in log.read_text()
    assert query(out, "SELECT status FROM runs") == ["FINISHED"] * 2
    assert epochs() == 80

    request.getfixturevalue("embedded_ray")
    recorded = pd.read_csv(out / "report" / "metrics.csv", float_precision="round_trip")
    for trial in load_experiment(str(file)).trials:
        undisturbed = Training(trial, str(tmp_path / "undisturbed"))
        undisturbed.advance(1e9)
        rows = recorded[recorded.algorithm == trial.cell.algorithm].drop(
            columns=["env", "algorithm", "seed"]
        )
        pd.testing.assert_frame_equal(
            untimed(rows), untimed(undisturbed.history), check_dtype=False, check_exact=True
        )
