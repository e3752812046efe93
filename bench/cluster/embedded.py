"""A Ray of our own that stays on this machine."""

import contextlib
import gc
import importlib
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import psutil
import ray
from ray._private import ray_constants
from ray._private.node import Node

from ..environment import environment, set_variables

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
def _starting_quickly() -> Iterator[None]:
    """Without the autoscaler's monitor, the log monitor and the dashboard's servers.

    `ray.init` has no switch for them. They take seconds to start, and several more when another
    Ray on the machine holds their ports.
    """
    unused = dict.fromkeys(("start_monitor", "start_log_monitor", "start_api_server"), mock.Mock())
    usual = Node.start_ray_processes

    def start_node(node: Node) -> None:
        usual(node)
        importlib.import_module("ray.tune")  # While the node starts.
        # Ray itself would look only once a second.
        deadline = time.monotonic() + 5
        while not node.get_gcs_client().get_all_node_info() and time.monotonic() < deadline:
            time.sleep(0.02)

    with (
        mock.patch.multiple(Node, start_ray_processes=start_node, **unused),
        mock.patch("ray._private.utils.get_dashboard_dependency_error", ImportError),
    ):
        yield


def start_embedded(cpus: int, runtime_env: dict[str, Any], **options: Any) -> list[psutil.Process]:
    """Returns the processes that Ray started."""
    before = psutil.Process().children()
    with on_loopback() as proxies, _starting_quickly():
        collecting = gc.get_threshold()

        def become_like_the_driver() -> None:
            set_variables(proxies)
            gc.set_threshold(*collecting)

        ray.init(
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
    return [child for child in psutil.Process().children() if child not in before]
