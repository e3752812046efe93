"""Connecting to a Ray cluster, or to an embedded Ray."""

import contextlib
import json
import logging
import os
import re
import shlex
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError

from ...algos.rllib.embedded import embedded_ray
from ...algos.rllib.ray_internals import local_cluster_address, without_node_logs
from ...common.environment import FIXED_HASH_SEED, environment
from ...common.inputs import InputError
from ...experiments.trials import Experiment
from .shipping import stage_package
from .tokens import cause_of

_CONNECT_SECONDS = 5
_QUIET: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.CRITICAL}
JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"
"""The variable in which Ray tells a job's driver how that job was submitted."""


@contextlib.contextmanager
def connected(
    address: str | None = None, cpus: int = 0, experiment: Experiment | None = None
) -> Iterator[None]:
    """Connects to a Ray for the length of the block.

    The workers get a copy of the code, so editing it cannot change a running sweep.

    Args:
        address: The cluster's address, or None to start an embedded Ray.
        cpus: How many cores an embedded Ray may use. With 0 it takes all.
        experiment: The experiment whose modules and data files the workers need.
    """
    logging.getLogger("ray").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as afterwards:
        afterwards.enter_context(without_node_logs())
        package = stage_package(Path(scratch), experiment, is_local=not address)
        runtime_env = _runtime_env(package)
        on_sigterm = signal.getsignal(signal.SIGTERM)
        try:
            if address:
                _join(address, runtime_env)
            else:
                # A trial uses no GPU, and puts nothing large into the object store.
                options: dict[str, Any] = {
                    "num_cpus": cpus or None,
                    "num_gpus": 0,
                    "object_store_memory": 200 * 2**20,
                }
                afterwards.enter_context(embedded_ray(runtime_env, **_QUIET, **options))
            # Ray's own handler would print a stack trace, as if it had crashed.
            signal.signal(signal.SIGTERM, on_sigterm)
            yield
        finally:
            ray.shutdown()


def _runtime_env(package: str) -> dict[str, Any]:
    """Returns how Ray is to start our workers, with the copy of our code in `package`."""
    runtime_env: dict[str, Any] = {"py_modules": [package], "env_vars": dict(FIXED_HASH_SEED)}
    quoted_python = shlex.quote(sys.executable)
    if quoted_python != sys.executable:
        # Ray puts Python's path in a shell command unquoted, and then no worker starts.
        runtime_env["py_executable"] = quoted_python
    return runtime_env


def _join(address: str, runtime_env: dict[str, Any]) -> None:
    """Connects to a cluster, perhaps from inside a job that has a runtime environment too."""
    job_env = json.loads(os.environ.get(JOB_CONFIG, "{}")).get("runtime_env") or {}
    # The job's own settings stay. Only our modules and variables come before its.
    merged = {key: value for key, value in runtime_env.items() if key not in job_env}
    merged["py_modules"] = [*runtime_env["py_modules"], *job_env.get("py_modules", ())]
    merged["env_vars"] = job_env.get("env_vars", {}) | runtime_env["env_vars"]
    try:
        # Otherwise Ray refuses a key that the job has set too.
        with environment({"RAY_OVERRIDE_JOB_RUNTIME_ENV": "1"}):
            ray.init(address=address, runtime_env=merged, **_QUIET)
    except (OSError, RuntimeError, ValueError, RayError) as error:
        raise InputError(f"cannot join the Ray cluster at {address}: {cause_of(error)}") from None


def cluster_address(given: str | None) -> str | None:
    """Returns the address of a cluster that answers, or None for an embedded Ray.

    Args:
        given: The value of `--address`. Without one, RAY_ADDRESS counts.
    """
    address = given or os.environ.get("RAY_ADDRESS")
    if not address or address == "local":
        return None
    if address == "auto":
        address = local_cluster_address()
    if "://" in address:
        raise InputError(
            f"cannot run at {address}: give the job server, such as http://HEAD:8265, or on one of "
            "the cluster's nodes HEAD:PORT"
        )
    # It is still "auto" if this Ray does not tell what that stands for.
    if address != "auto":
        _require_answer(address)
    return address


def _require_answer(address: str) -> None:
    """Asks Ray's head for gRPC's standard health check. Ray would try a dead one for minutes."""
    import grpc

    unreachable = f"cannot reach the Ray cluster at {address}"
    if not re.fullmatch(r".+:\d+", address):
        raise InputError(f"{unreachable}: expected HOST:PORT")
    # Ray's own channels use no proxy either.
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        check = channel.unary_unary("/grpc.health.v1.Health/Check")
        try:
            check(b"", timeout=_CONNECT_SECONDS)
        except grpc.RpcError as error:
            # Any other error, such as one for a missing token, is an answer.
            if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
                raise InputError(f"{unreachable}: {error.details()}") from None
