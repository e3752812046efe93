"""A Ray of our own that stays on this machine, for `barrierbench run` and for Python alike."""

import atexit
import contextlib
import functools
import gc
import ipaddress
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import ray

from ...common.environment import FIXED_HASH_SEED, environment, set_variables
from ...common.inputs import InputError
from .ray_internals import (
    CLUSTER_SWITCH,
    address_from_ray_start,
    reread_authentication,
    rereading_cluster_switch,
    without_side_processes,
)
from .watchdog import watching

_CLOSED_PORT = "http://127.0.0.1:9"
_LOOPBACK = "127.0.0.1,localhost"
_LOCAL_ONLY = {
    # Ray's head asks cloud metadata addresses over HTTP at start-up, even with statistics off.
    # A proxy on a closed loopback port ends those requests here.
    "http_proxy": _CLOSED_PORT,
    "HTTP_PROXY": _CLOSED_PORT,
    "no_proxy": _LOOPBACK,
    "NO_PROXY": _LOOPBACK,
}
_ONE_MACHINE = {CLUSTER_SWITCH: "0", "RAY_USAGE_STATS_ENABLED": "0"}


_until_exit = contextlib.ExitStack()
"""Holds the Ray that `start_ray` has started."""


def start_ray() -> None:
    """Starts a Ray that listens on loopback only, asks for a token and makes no outside request.

    Our algorithms call it as they are built. Call it yourself before `tune.Tuner.fit`, which would
    start one with Ray's defaults. A Ray of your own is used as it is, whether it comes from
    `ray.init`, `ray start` or `RAY_ADDRESS`.

    Returns:
        Nothing. The Ray runs until `ray.shutdown()`, or until the program ends.

    Examples:
        >>> import ray
        >>> start_ray()
        >>> ray.is_initialized()
        True
    """
    if ray.is_initialized():
        return
    # Tidies up after an earlier one of ours, which the user has shut down.
    _until_exit.close()
    address = os.environ.get("RAY_ADDRESS") or address_from_ray_start()
    if address and address != "local":
        ray.init(address=address)
        return
    runtime_env = {"env_vars": dict(FIXED_HASH_SEED)}
    _until_exit.enter_context(embedded_ray(runtime_env, log_to_driver=True))
    atexit.register(_until_exit.close)


@contextlib.contextmanager
def on_loopback() -> Iterator[dict[str, str | None]]:
    """Makes the Ray processes that start in this block bind to loopback, and reach nothing outside.

    It yields the proxy variables as they were before.
    """
    with environment(_ONE_MACHINE), environment(_LOCAL_ONLY) as proxies, rereading_cluster_switch():
        address = ray.util.get_node_ip_address()
        if not ipaddress.ip_address(address).is_loopback:
            raise InputError(f"this Ray would listen on {address}: set {CLUSTER_SWITCH}=0")
        yield proxies


@contextlib.contextmanager
def _with_token() -> Iterator[None]:
    """Makes a Ray that starts in this block ask for a token, which older versions would not.

    Without one, it would let in every user of the machine.
    """
    # Ray keeps a new token in this folder, and older versions make the file readable by all.
    Path("~/.ray").expanduser().mkdir(mode=0o700, parents=True, exist_ok=True)
    with environment({"RAY_AUTH_MODE": "token"}):
        reread_authentication()
        yield


@contextlib.contextmanager
def embedded_ray(
    runtime_env: dict[str, Any], log_to_driver: bool, **options: Any
) -> Iterator[None]:
    """Runs our own Ray for the length of the block.

    Args:
        runtime_env: The environment of its workers, as `ray.init` takes it.
        log_to_driver: Whether what the workers print is shown here.
        **options: Other arguments of `ray.init`.
    """
    before = psutil.Process().children()
    with on_loopback() as proxies, _with_token(), without_side_processes(log_to_driver):
        gc_thresholds = gc.get_threshold()

        def set_up_worker() -> None:
            # The closed proxy is for Ray's own processes. A user's code in a worker gets the
            # driver's proxies back, and collects garbage as seldom as the driver does.
            set_variables(proxies)
            gc.set_threshold(*gc_thresholds)

        start = functools.partial(
            ray.init,
            address="local",
            include_dashboard=False,
            log_to_driver=log_to_driver,
            runtime_env=runtime_env | {"worker_process_setup_hook": set_up_worker},
            # Workers that start before the runtime environment is known can never be used.
            _system_config={"enable_worker_prestart": False, "prestart_worker_first_driver": False},
            **options,
        )
        try:
            start()
        except Exception as error:
            # Ray gives its node 30 s, which a busy machine can need for its first imports. It
            # then raises a bare Exception, so only the words tell this from other failures.
            if "timed out during startup" not in str(error):
                raise
            # The watchdog ends whatever the failed start has left running.
            with watching(_children_since(before)):
                ray.shutdown()
            start()
    with watching(_children_since(before)):
        try:
            yield
        finally:
            ray.shutdown()
            # A cluster that this process joins next may have other rules.
            reread_authentication()


def _children_since(before: list[psutil.Process]) -> list[psutil.Process]:
    """Returns this process's children that are not among `before`, which are then Ray's."""
    return [child for child in psutil.Process().children() if child not in before]
