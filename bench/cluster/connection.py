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
JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"


@contextlib.contextmanager
def connected(
    address: str | None = None, cpus: int = 0, experiment: Experiment | None = None
) -> Iterator[None]:
    """Be connected to the cluster at `address`, or to a new embedded Ray.

    Either way the workers get a copy of the code, so editing it cannot change a running sweep.
    """
    logging.getLogger("ray").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as afterwards:
        afterwards.enter_context(without_node_logs())
        folder = Path(scratch)
        code: dict[str, Any] = {"env_vars": dict(FIXED_HASH_SEED)}
        code["py_modules"] = [stage_package(folder, experiment, is_local=not address)]
        if (python := shlex.quote(sys.executable)) != sys.executable:
            # Ray puts Python's path in a shell command unquoted, and then no worker starts.
            code["py_executable"] = python
        quiet: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.CRITICAL}
        on_sigterm = signal.getsignal(signal.SIGTERM)
        try:
            if address:
                _join(address, runtime_env=code, **quiet)
            else:
                # A trial uses no GPU, and puts nothing large into the object store.
                size: dict[str, Any] = {
                    "num_cpus": cpus or None,
                    "num_gpus": 0,
                    "object_store_memory": 200 * 2**20,
                }
                afterwards.enter_context(embedded_ray(code, **quiet, **size))
            # Ray's own handler would print a stack trace, as if it had crashed.
            signal.signal(signal.SIGTERM, on_sigterm)
            yield
        finally:
            ray.shutdown()


def _join(address: str, runtime_env: dict[str, Any], **options: Any) -> None:
    # Inside a job, Ray refuses a key that the job has set too. Its modules come after ours.
    of_job = json.loads(os.environ.get(JOB_CONFIG, "{}")).get("runtime_env") or {}
    merged = {key: value for key, value in runtime_env.items() if key not in of_job}
    merged["py_modules"] = [*runtime_env["py_modules"], *of_job.get("py_modules", ())]
    merged["env_vars"] = of_job.get("env_vars", {}) | runtime_env["env_vars"]
    try:
        with environment({"RAY_OVERRIDE_JOB_RUNTIME_ENV": "1"}):
            ray.init(address=address, runtime_env=merged, **options)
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
