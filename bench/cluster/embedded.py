"""A Ray of our own that stays on this machine."""

import contextlib
from collections.abc import Iterator
from typing import Any

import psutil
import ray
from ray._private import ray_constants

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


def start_embedded(cpus: int, runtime_env: dict[str, Any], **options: Any) -> list[psutil.Process]:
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
