"""A laptop, a head, two workers and a store that share nothing, under faults and under Slurm."""

import contextlib
import itertools
import os
import shutil
import signal
import sqlite3
import time

import pandas as pd
import pytest
from hosts import ADDRESSES, HOME, SHARED, network
from support import ROOT, files_with, started, untimed, wait_for

EPOCHS = 100
EXPERIMENT = f"""
envs: [{{name: "plugins:Gated", label: gated}}]
algorithms: [trpo, bf-single]
seeds: 0
epochs: {EPOCHS}
steps_per_epoch: 1000
num_envs: 10
critic_steps: 1
checkpoint_seconds: 0.5
"""
TOKEN, KEY = "t0k3n-of-the-cluster", "k3y${HOME}/of$PATH"
RELAY = "socat TCP-LISTEN:9000,fork,reuseaddr TCP:127.0.0.1:9001"
GATE = str(HOME / "gate")


def write_experiment(folder):
    shutil.copy(ROOT / "tests" / "systems" / "plugins.py", folder)
    (folder / "study.yaml").write_text(EXPERIMENT)


def metrics_in(out):
    return untimed(pd.read_csv(out / "metrics.csv.gz"))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    write_experiment(folder := tmp_path_factory.mktemp("unbroken"))
    with started(
        ["barrierbench", "run", "study.yaml", "--out", "out"], folder / "log", cwd=folder
    ) as run:
        assert run.wait(600) == 0, (folder / "log").read_text()
    return metrics_in(folder / "out")


def logged(database):
    """The epochs of each run in an MLflow store, as often as it has them."""
    runs = {}
    if database.exists():
        with contextlib.closing(sqlite3.connect(database, timeout=60)) as store:
            query = "SELECT run_uuid, step FROM metrics WHERE key = 'env_steps' ORDER BY step"
            for run, step in store.execute(query):
                runs.setdefault(run, []).append(step)
    return runs


def wait_for_both_trials_to_go_on(database, log):
    before = logged(database)

    def both_have():
        now = logged(database)
        return sum(len(now[run]) > len(before.get(run, ())) for run in now) == 2

    wait_for(both_have, "new epochs of both trials", 400, log)


def start_ray(head, workers):
    small = "--object-store-memory 100000000 --block"
    head.start(f"ray start --head --num-cpus 0 --dashboard-host 0.0.0.0 {small}")
    head.wait_for_port(8265)
    for worker in workers:
        # A node that the head has given up ends, and a service manager would start it again.
        join = f"ray start --address head:6379 --num-cpus 1 {small}"
        worker.start(f"while sleep 1; do {join}; done", GATE=GATE)


def test_faults_change_no_metric_and_mlflow_has_each_epoch_once(unbroken, tmp_path):
    with network(site := tmp_path / "site", RAY_AUTH_TOKEN=TOKEN) as (
        laptop,
        head,
        *workers,
        store,
    ):
        write_experiment(laptop.home)
        # Behind a relay, which can refuse connections without losing the bucket.
        store.start("moto_server -H 127.0.0.1 -p 9001")
        relay = store.start(RELAY)
        store.start(
            "mlflow server --host 0.0.0.0 --allowed-hosts store:5000 --workers 1 "
            "--backend-store-uri sqlite:///server.db",
            MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
        )
        for worker in workers:
            (worker.home / "gate").touch()
        start_ray(head, workers)
        for port in (9001, 9000, 5000):
            store.wait_for_port(port)
        bucket = "import requests; requests.put('http://store:9000/bucket').raise_for_status()"
        assert laptop.run(f'python -c "{bucket}"')[0] == 0
        command = (
            "barrierbench run study.yaml --out out --tracking-uri http://store:5000 "
            "--storage 's3://bucket/runs?endpoint_override=store:9000&scheme=http'"
        )
        laptop.variables |= {"AWS_ACCESS_KEY_ID": "me", "AWS_SECRET_ACCESS_KEY": KEY}
        laptop.variables["RAY_ADDRESS"] = "http://head:8265"

        for host, address in (laptop, "http://head:8265"), (head, "head:6379"):
            for token in ("", "wr0ng"):
                given = {"RAY_ADDRESS": address, "RAY_AUTH_TOKEN": token}
                status, output = host.run("barrierbench run timing", 120, **given)
                assert status == 2, output
                assert "RAY_AUTH_TOKEN" in output, output
                assert "wr0ng" not in output, output

        database, log = store.home / "server.db", laptop.log

        def wait_for_text(text, count=1):
            wait_for(lambda: log.read_text().count(text) >= count, repr(text), 400, log)

        laptop.start(command)
        wait_for_both_trials_to_go_on(database, log)

        workers[0].cable("down")
        wait_for_text("lost its process or node")
        workers[0].cable("up")
        wait_for_both_trials_to_go_on(database, log)

        # It refuses until both nodes are kept out, and is then silent for the rest of two minutes.
        os.killpg(relay.pid, signal.SIGKILL)
        back_at = time.monotonic() + 120
        wait_for_text("stay off a node", 2)
        store.cable("down")
        time.sleep(max(0, back_at - time.monotonic()))
        store.start(RELAY)
        store.cable("up")
        wait_for_text("is fit again", 2)
        wait_for_both_trials_to_go_on(database, log)

        laptop.power_off()
        laptop.start(command)
        wait_for_text("Attaching")

        for host in (laptop, head, *workers):
            host.power_off()
        assert files_with("t0k3n", site) == files_with("k3y$", site) == []
        for host in (head, *workers):
            host.wipe()
        start_ray(head, workers)
        assert max(map(len, logged(database).values())) < EPOCHS

        source = (laptop.home / "plugins.py").read_text()
        (laptop.home / "plugins.py").write_text(source + "EDITED = True\n")
        status, output = laptop.run(command)
        assert status == 2, output
        assert "plugins has changed" in output, output
        (laptop.home / "plugins.py").write_text(source)
        status, output = laptop.run(command, 600)
        assert status == 0, output
        assert "no longer knows the job" in output, output

    assert "FAILED" not in log.read_text()
    pd.testing.assert_frame_equal(metrics_in(laptop.home / "out"), unbroken, check_exact=True)
    assert list(logged(database).values()) == [list(range(1, EPOCHS + 1))] * 2


SLURM = f"""
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthInfo=socket={HOME}/munge.socket,cred_expire=10
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
ReturnToService=2
KillWait=5
StateSaveLocation={HOME}/state
SlurmdSpoolDir={HOME}/spool
SlurmctldPidFile={HOME}/slurmctld.pid
SlurmdPidFile={HOME}/slurmd.pid
NodeName=worker[1-2] CPUs=1 RealMemory=2000
PartitionName=all Nodes=ALL Default=YES
"""
RAYS_FIXED_PORTS = 6379, 8265, 10001, 10002, 10003, 44217, 44227, 52365


def test_the_batch_script_under_slurm_with_a_requeue_and_rays_ports_taken(unbroken, tmp_path):
    variables = {"SLURM_CONF": str(SHARED / "slurm.conf"), "GATE": str(SHARED / "gate")}
    with network(site := tmp_path / "site", **variables) as (_, head, *workers, _):
        write_experiment(shared := site / "shared")
        shutil.copy(ROOT / "examples" / "slurm.sh", shared)
        (shared / "slurm.conf").write_text(SLURM)
        # Unused, but otherwise slurmd looks for a cgroup file system, which these hosts lack.
        (shared / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (shared / "munge.key").write_text("a key for these hosts alone, of over 32 bytes")
        (shared / "gate").touch()
        for host in (head, *workers):
            host.shares = True
            files = " ".join(
                f"--{kind}-file {HOME}/munge.{kind}" for kind in ("pid", "log", "seed")
            )
            munged = f"munged -f --socket {HOME}/munge.socket --key-file {SHARED}/munge.key {files}"
            host.start(f"{munged} && {'slurmctld' if host is head else 'slurmd'} -D")
            host.wait_for_port(6817 if host is head else 6818)
        for worker, port in itertools.product(workers, RAYS_FIXED_PORTS):
            worker.start(f"socat -u TCP-LISTEN:{port},fork /dev/null")
            worker.wait_for_port(port)

        submit = "sbatch --nodes=2 --cpus-per-task=1 slurm.sh study.yaml --out out"
        assert head.run(f"cd {SHARED} && {submit}") == (0, "Submitted batch job 1\n")
        log, database = shared / "slurm-1.out", shared / "out" / "mlflow.db"
        wait_for(log.exists, "the job's start", log=head.log)
        wait_for_both_trials_to_go_on(database, log)
        assert head.run("scontrol requeue 1") == (0, "")
        wait_for(
            lambda: log.read_text().count("2 trials to run") == 2, "the second start", 400, log
        )
        (shared / "gate").unlink()
        wait_for(lambda: head.run("squeue --noheader") == (0, ""), "the job's end", 400, log)
        assert "JobState=COMPLETED" in head.run("scontrol show job 1")[1], log.read_text()

    assert all(ADDRESSES[worker.name] in log.read_text() for worker in workers)
    pd.testing.assert_frame_equal(metrics_in(shared / "out"), unbroken, check_exact=True)
    assert list(logged(database).values()) == [list(range(1, EPOCHS + 1))] * 2
