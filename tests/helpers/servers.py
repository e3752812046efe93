"""Real servers on loopback, each ended with its block."""

import contextlib
import getpass
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import requests
from ray.cluster_utils import Cluster
from support import free_port, started, wait_for

from barrierbench.algos.rllib.embedded import on_loopback
from barrierbench.common.environment import environment

_SMALL = {"object_store_memory": 100 * 2**20}


def answers(url):
    with contextlib.suppress(requests.ConnectionError):
        return requests.get(url).ok


@contextlib.contextmanager
def ray_cluster(variables, **head):
    """A head without cores that asks for a token. Its nodes get the variables."""
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    quick = {"health_check_period_ms": 500}
    head = {"num_cpus": 0, "include_dashboard": False, "_system_config": quick} | _SMALL | head
    # With a folder in common, Ray would send a job to whichever cluster started last.
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as own,
        environment(path | variables | {"RAY_TMPDIR": own}),
    ):
        with on_loopback():
            cluster = Cluster(initialize_head=True, head_node_args=head)
        try:
            yield cluster
        finally:
            cluster.shutdown()


def add_node(cluster, folder, variables=None):
    with on_loopback(), environment(variables or {}), contextlib.chdir(folder):
        return cluster.add_node(num_cpus=1, **_SMALL)


@contextlib.contextmanager
def mlflow_server(folder, port, *flags):
    command = [
        *("mlflow", "server", "--host", "127.0.0.1", "--port", port, "--workers", 1),
        *("--backend-store-uri", f"sqlite:///{folder}/server.db", *flags),
    ]
    quiet, log = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}, folder / "server.log"
    with started(command, log, cwd=folder, env=quiet):
        wait_for(lambda: answers(f"http://127.0.0.1:{port}/health"), "the MLflow server", log=log)
        yield


@contextlib.contextmanager
def s3_server(log):
    """Gives its HOST:PORT. It has a bucket named `bucket`."""
    place = f"127.0.0.1:{(port := free_port())}"
    with started(["moto_server", "-H", "127.0.0.1", "-p", port], log):
        wait_for(lambda: answers(f"http://{place}/moto-api/"), "the S3 server", log=log)
        requests.put(f"http://{place}/bucket").raise_for_status()
        yield place


@contextlib.contextmanager
def postgres(password):
    """Gives its HOST:PORT. The user is `me`, and the database `postgres`."""
    found = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    assert any(found), "needs PostgreSQL's server: apt install postgresql"
    programs = Path(next(filter(None, found))).resolve().parent
    # The server refuses to run as root, and another user cannot enter pytest's folders.
    user, port = "nobody" if os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "password").write_text(password)
        if user:
            shutil.chown(scratch, user)

        def call(program, *arguments):
            command = [programs / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=scratch, user=user, check=True, stdout=subprocess.DEVNULL)

        call("initdb", "-U", "me", "--pwfile=password", "-A", "scram-sha-256", "-EUTF8", "-N")
        call("pg_ctl", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {scratch}", "start")
        try:
            yield f"127.0.0.1:{port}"
        finally:
            call("pg_ctl", "-m", "immediate", "stop")


@contextlib.contextmanager
def mariadb(folder):
    """Gives its HOST:PORT. It asks for no password, and has the database `runs`."""
    server = shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")
    assert server, "needs MariaDB's server: apt install mariadb-server"
    (folder / "runs").mkdir(parents=True)
    port, log = free_port(), folder / "log"
    options = ["--no-defaults", f"--datadir={folder}", "--socket=socket", "--skip-grant-tables"]
    options += ["--bind-address=127.0.0.1", f"--port={port}", f"--user={getpass.getuser()}"]
    options += ["--character-set-server=utf8mb4"]
    with log.open("w") as output:
        process = subprocess.Popen([server, *options], stderr=output)
    try:
        wait_for(lambda: "ready for connections" in log.read_text(), "MariaDB", 60, log)
        yield f"127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()
