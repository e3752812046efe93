"""Connecting to Ray, and checking that a cluster and its nodes can be used."""

import contextlib
import logging
import os
import shlex
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import ray
from ray._private.services import get_ray_address_from_environment
from ray.exceptions import GetTimeoutError, RayError, RayTaskError, RuntimeEnvSetupError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ...envs.inputs import InputError
from ..terminal import say
from .embedded import start_embedded
from .preflight import node_problems
from .shipping import stage_package, stage_user_modules
from .watchdog import watching

_CONNECT_SECONDS = 5
_START_SECONDS = 300.0
"""For a worker to answer. Ray itself would start one that keeps dying for ever."""
_NODES_NAMED = 5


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
        code: dict[str, Any] = {}
        code["py_modules"] = [stage_package(folder), *stage_user_modules(modules, folder)]
        if (python := shlex.quote(sys.executable)) != sys.executable:
            # Ray puts Python's path in a shell command unquoted, and then no worker starts.
            code["py_executable"] = python
        quiet = {"log_to_driver": False, "logging_level": logging.CRITICAL}
        on_sigterm = signal.getsignal(signal.SIGTERM)
        try:
            if address:
                _join(address, runtime_env=code, **quiet)
            else:
                afterwards.enter_context(watching(start_embedded(cpus, code, **quiet)))
            # Ray's own handler would print a stack trace, as if it had crashed.
            signal.signal(signal.SIGTERM, on_sigterm)
            yield
        finally:
            ray.shutdown()


def _join(address: str, **options: Any) -> None:
    try:
        ray.init(address=address, **options)
    except (OSError, RuntimeError, ValueError, RayError) as error:
        cause = " ".join(str(error).split())[:400]
        raise InputError(f"cannot join the Ray cluster at {address}: {cause}") from None


def cluster_address(given: str | None) -> str | None:
    """The address to use, or None for embedded Ray. Ray would try a dead one for minutes."""
    address = given or os.environ.get("RAY_ADDRESS")
    if not address or address == "local":
        return None
    if address == "auto":
        try:
            address = get_ray_address_from_environment(address, None)
        except ConnectionError:
            raise InputError("the address is auto, but no Ray runs on this machine") from None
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


def check_embedded() -> None:
    """Stop if no worker starts on this machine."""
    try:
        ray.get(ray.remote(lambda: None).remote(), timeout=_START_SECONDS)
    except RayError as error:
        raise InputError(f"embedded Ray {_why_no_answer(error)}") from None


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
    unfit, deadline = [], time.monotonic() + _START_SECONDS
    for task, node in checks.items():
        try:
            problems = ray.get(task, timeout=max(0.0, deadline - time.monotonic()))
        except (GetTimeoutError, RayTaskError, RuntimeEnvSetupError) as error:
            problems = [_why_no_answer(error)]
        except RayError:
            continue  # The node has just gone, so no trial will go there.
        if problems:
            unfit.append(f"node {node} {'; '.join(problems)}")
    if unfit:
        more = [f"and {len(unfit) - _NODES_NAMED} more nodes"] if unfit[_NODES_NAMED:] else []
        raise InputError("\n".join(unfit[:_NODES_NAMED] + more))


def _why_no_answer(error: Exception) -> str:
    if isinstance(error, GetTimeoutError):
        return f"started no worker in {_START_SECONDS:.0f} s: see raylet.err in Ray's logs"
    return f"cannot run our code: {str(error).strip().splitlines()[-1]}"
