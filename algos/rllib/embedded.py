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

from ...common.environment import environment, set_variables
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
_LOCAL_ONLY = {
    # Ray's head asks cloud metadata addresses over HTTP at start-up, even with statistics off.
    # A proxy on a closed loopback port ends those requests here.
    **dict.fromkeys(("http_proxy", "HTTP_PROXY"), _CLOSED_PORT),
    **dict.fromkeys(("no_proxy", "NO_PROXY"), "127.0.0.1,localhost"),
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
    _until_exit.enter_context(embedded_ray({}, log_to_driver=True))
    atexit.register(_until_exit.close)


@contextlib.contextmanager
def on_loopback() -> Iterator[dict[str, str | None]]:
    """Ray processes that start in this block bind to loopback and reach nothing outside.

    Gives the proxy settings from before.
    """
    with environment(_ONE_MACHINE), environment(_LOCAL_ONLY) as proxies, rereading_cluster_switch():
        if not ipaddress.ip_address(address := ray.util.get_node_ip_address()).is_loopback:
            raise InputError(f"this Ray would listen on {address}: set {CLUSTER_SWITCH}=0")
        yield proxies


@contextlib.contextmanager
def _with_token() -> Iterator[None]:
    """A Ray that starts in this block lets in only the owner of its token, and not every user of
    the machine. Older versions of Ray would ask for none."""
    # Ray keeps a new token in this folder, and older versions make the file readable by all.
    Path("~/.ray").expanduser().mkdir(mode=0o700, parents=True, exist_ok=True)
    with environment({"RAY_AUTH_MODE": "token"}):
        reread_authentication()
        yield


@contextlib.contextmanager
def embedded_ray(
    runtime_env: dict[str, Any], log_to_driver: bool, **options: Any
) -> Iterator[None]:
    """Runs our own Ray for the length of the block. The arguments are those of `ray.init`."""
    before = psutil.Process().children()
    with on_loopback() as proxies, _with_token(), without_side_processes(log_to_driver):
        collecting = gc.get_threshold()

        def become_like_the_driver() -> None:
            set_variables(proxies)
            gc.set_threshold(*collecting)

        start = functools.partial(
            ray.init,
            address="local",
            include_dashboard=False,
            log_to_driver=log_to_driver,
            runtime_env=runtime_env | {"worker_process_setup_hook": become_like_the_driver},
            # Workers that start before the runtime environment is known can never be used.
            _system_config={"enable_worker_prestart": False, "prestart_worker_first_driver": False},
            **options,
        )
        try:
            start()
        except Exception as error:
            # Ray gives its node 30 s, which a busy machine can need for its first imports.
            if "timed out during startup" not in str(error):
                raise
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
    return [child for child in psutil.Process().children() if child not in before]
