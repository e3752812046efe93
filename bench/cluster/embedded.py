"""A Ray of our own that stays on this machine."""

import contextlib
import functools
import gc
import ipaddress
from collections.abc import Iterator
from typing import Any

import psutil
import ray

from ...algos.rllib.ray_internals import (
    CLUSTER_SWITCH,
    rereading_cluster_switch,
    without_side_processes,
)
from ...inputs import InputError
from ..environment import environment, set_variables
from .watchdog import watching

_CLOSED_PORT = "http://127.0.0.1:9"
_LOCAL_ONLY = {
    # Ray's head asks cloud metadata addresses over HTTP at start-up, even with statistics off.
    # A proxy on a closed loopback port ends those requests here.
    **dict.fromkeys(("http_proxy", "HTTP_PROXY"), _CLOSED_PORT),
    **dict.fromkeys(("no_proxy", "NO_PROXY"), "127.0.0.1,localhost"),
}
_ONE_MACHINE = {CLUSTER_SWITCH: "0", "RAY_USAGE_STATS_ENABLED": "0"}


@contextlib.contextmanager
def on_loopback() -> Iterator[dict[str, str | None]]:
    """Ray processes that start in this block bind to loopback and reach nothing outside.

    Gives the proxy settings from before.
    """
    with environment(_ONE_MACHINE), environment(_LOCAL_ONLY) as proxies, rereading_cluster_switch():
        if not ipaddress.ip_address(address := ray.util.get_node_ip_address()).is_loopback:
            raise InputError(f"this Ray would listen on {address}: set {CLUSTER_SWITCH}=0")
        yield proxies


def start_embedded(cpus: int, runtime_env: dict[str, Any], **options: Any) -> list[psutil.Process]:
    """Returns the processes that Ray started."""
    before = psutil.Process().children()
    with on_loopback() as proxies, without_side_processes():
        collecting = gc.get_threshold()

        def become_like_the_driver() -> None:
            set_variables(proxies)
            gc.set_threshold(*collecting)

        start = functools.partial(
            ray.init,
            address="local",
            num_cpus=cpus or None,
            num_gpus=0,
            include_dashboard=False,
            object_store_memory=200 * 2**20,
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
    return _children_since(before)


def _children_since(before: list[psutil.Process]) -> list[psutil.Process]:
    return [child for child in psutil.Process().children() if child not in before]
