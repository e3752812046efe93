"""Starting an embedded Ray that stays on this machine, or joining a cluster."""

import contextlib
import logging
import os
import signal
import socket
import tempfile
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil
import ray
from ray._private import ray_constants
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ..envs.inputs import InputError
from .environment import environment, set_variables
from .preflight import node_problems
from .shipping import stage_package, stage_user_modules
from .terminal import say
from .watchdog import watching

_CONNECT_SECONDS = 5
_CLOSED_PORT = "http://127.0.0.1:9"
_LOCAL_ONLY = {
    # Ray's head asks cloud metadata addresses over HTTP at start-up, even with statistics off.
    # A proxy on a closed loopback port ends those requests here.
    **dict.fromkeys(("http_proxy", "HTTP_PROXY"), _CLOSED_PORT),
    **dict.fromkeys(("no_proxy", "NO_PROXY"), "127.0.0.1,localhost"),
}
_ONE_MACHINE = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}


@contextlib.contextmanager
def on_loopback() -> Iterator[dict[str, str | None]]:
    """Ray processes that start in this block bind to loopback and reach nothing outside.

    Gives the proxy settings from before.
    """
    was_enabled, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
    try:
        with environment(_ONE_MACHINE), environment(_LOCAL_ONLY) as proxies:
            yield proxies
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = was_enabled


@contextlib.contextmanager
def connected(
    address: str | None = None, cpus: int = 0, modules: Iterable[str] = ()
) -> Iterator[None]:
    """Be connected to the cluster at `address`, or to a new embedded Ray.

    Either way the workers get a copy of the code, so editing it cannot change a running sweep.
    """
    logging.getLogger("ray").setLevel(logging.CRITICAL)
    # `log_to_driver` does not cover the pages of log that Ray prints when a node dies.
    ray._private.worker._worker_logs_enabled = False
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as afterwards:
        folder = Path(scratch)
        code = {"py_modules": [stage_package(folder), *stage_user_modules(modules, folder)]}
        quiet = {"log_to_driver": False, "logging_level": logging.CRITICAL}
        on_sigterm = signal.getsignal(signal.SIGTERM)
        try:
            if address:
                _join(address, runtime_env=code, **quiet)
            else:
                afterwards.enter_context(watching(_start(cpus, code, **quiet)))
            # Ray's own handler would print a stack trace, as if it had crashed.
            signal.signal(signal.SIGTERM, on_sigterm)
            yield
        finally:
            ray.shutdown()


def _start(cpus: int, runtime_env: dict[str, Any], **options: Any) -> list[psutil.Process]:
    """Returns the processes that Ray started."""
    before = psutil.Process().children()
    with on_loopback() as proxies:

        def restore_proxies() -> None:
            set_variables(proxies)

        ray.init(
            address="local",
            num_cpus=cpus or None,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=200 * 2**20,
            runtime_env=runtime_env | {"worker_process_setup_hook": restore_proxies},
            **options,
        )
    return [child for child in psutil.Process().children() if child not in before]


def _join(address: str, **options: Any) -> None:
    try:
        ray.init(address=address, **options)
    except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        cause = " ".join(str(error).split())[:400]
        raise InputError(f"cannot join the Ray cluster at {address}: {cause}") from None


def cluster_address(given: str | None) -> str | None:
    """The address to use, or None for embedded Ray. Ray would try a dead one for minutes."""
    address = given or os.environ.get("RAY_ADDRESS")
    if not address or address == "local":
        return None
    if address == "auto":
        return address
    if "://" in address:
        raise InputError(
            f"cannot run at {address}: give HOST:PORT of the cluster's head on one of its nodes, "
            "or send the command there with `ray job submit`"
        )
    problems: list[object] = ["no answer from Ray"]

    def ask() -> None:
        try:
            parts = urlsplit(f"//{address}")
            if not (parts.hostname and parts.port):
                raise ValueError("expected HOST:PORT")
            with socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS) as peer:
                # Ray's head speaks HTTP/2, and answers its greeting with a SETTINGS frame.
                peer.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
                if peer.recv(4)[3:] == b"\x04":
                    problems.clear()
        except (OSError, ValueError) as error:
            problems.append(error)

    # In a thread, because a name lookup has no timeout.
    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(_CONNECT_SECONDS)
    if problems:
        raise InputError(f"cannot reach the Ray cluster at {address}: {problems[-1]}")
    return address


def check_nodes(modules: list[str], checkpoints: str, marker: str) -> None:
    """Stop at once, naming the node, if trials could not run on it."""
    check = ray.remote(num_cpus=0, max_retries=0)(node_problems)
    checks = {}
    for node in ray.nodes():
        if node["Alive"] and node["Resources"].get("CPU", 0) >= 1:
            there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            task = check.options(scheduling_strategy=there).remote(modules, checkpoints, marker)
            checks[task] = f"{node['NodeManagerAddress']} ({node['NodeID'][:8]})"
    if not checks:
        say("No node of the cluster has a core. Waiting for one to join.")
    for task, node in checks.items():
        try:
            problems = ray.get(task)
        except (ray.exceptions.RayTaskError, ray.exceptions.RuntimeEnvSetupError) as error:
            problems = [f"cannot run our code: {str(error).strip().splitlines()[-1]}"]
        except ray.exceptions.RayError:
            continue  # The node has just gone, so no trial will go there.
        if problems:
            raise InputError(f"node {node} {'; '.join(problems)}")
