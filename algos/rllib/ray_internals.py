"""All that we use of Ray beyond its public API. Each use says what happens once Ray has changed."""

import contextlib
import importlib
import logging
import os
from collections.abc import Callable, Iterator
from typing import Any

from ...common.inputs import InputError

CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
"""At 0, Ray binds to loopback, on any system."""


def find(module: str, name: str) -> Any:
    """None where this Ray has no such thing."""
    try:
        return getattr(importlib.import_module(f"ray.{module}"), name, None)
    except ImportError:
        return None


def _set(module: str, name: str, value: Any) -> contextlib.AbstractContextManager[None]:
    is_there = find(module, name) is not None
    return _set_on(importlib.import_module(f"ray.{module}") if is_there else None, name, value)


@contextlib.contextmanager
def _set_on(owner: Any, name: str, value: Any) -> Iterator[None]:
    if (usual := getattr(owner, name, None)) is None:
        yield
        return
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)


@contextlib.contextmanager
def without_side_processes(keeps_logs: bool = False) -> Iterator[None]:
    """The autoscaler's monitor, the log monitor and the dashboard's servers, for which `ray.init`
    has no switch. Otherwise they start too, and the first epoch comes about half as late again."""
    starters = ["start_monitor", "start_api_server"]
    if not keeps_logs:
        starters.append("start_log_monitor")
    with contextlib.ExitStack() as stack:
        for name in starters:
            stack.enter_context(_set_on(find("_private.node", "Node"), name, lambda *_, **__: None))
        stack.enter_context(_set("_private.utils", "get_dashboard_dependency_error", ImportError))
        yield


def rereading_cluster_switch() -> contextlib.AbstractContextManager[None]:
    """Ray reads the variable when it is imported, which was before we set it.

    Otherwise only the variable acts, and the caller must check where Ray listens.
    """
    is_on = os.environ.get(CLUSTER_SWITCH) != "0"
    return _set("_private.ray_constants", "ENABLE_RAY_CLUSTER", is_on)


def reread_authentication() -> None:
    """Ray reads RAY_AUTH_MODE and the token once, which may have been before we set them.

    Otherwise only its new processes ask for a token, and this one may be refused by them.
    """
    if config := find("_raylet", "Config"):
        config.initialize("")
    if loader := find("_raylet", "AuthenticationTokenLoader"):
        loader.instance().reset_cache()


def address_from_ray_start() -> str | None:
    """That of the cluster which `ray start` has joined here. Otherwise it needs RAY_ADDRESS."""
    read = find("_private.services", "find_bootstrap_address")
    return read(None) if read else None


def without_node_logs() -> contextlib.AbstractContextManager[None]:
    """Otherwise Ray prints pages of log when a node dies, even with `log_to_driver` off."""
    return _set("_private.worker", "_worker_logs_enabled", False)


def without_callback_statistics() -> contextlib.AbstractContextManager[None]:
    """Otherwise Tune imports MLflow to count callbacks, and the first epoch waits for that."""
    return _set("air._internal.usage", "tag_callbacks", lambda callbacks: False)


def silence_uploads() -> None:
    """Otherwise the job client logs each step of an upload."""
    for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
        logging.getLogger(name).disabled = True


def local_cluster_address() -> str:
    """What `auto` stands for. Otherwise it stays `auto`, and Ray takes long to give up on it."""
    resolve = find("_private.services", "get_ray_address_from_environment")
    try:
        return resolve("auto", None) if resolve else "auto"
    except ConnectionError:
        raise InputError("the address is auto, but no Ray runs on this machine") from None


def registered_env(name: str) -> Callable[..., Any] | None:
    """What `tune.register_env` was given. Otherwise such a name is refused as unknown."""
    registry = find("tune.registry", "_global_registry")
    kind = find("tune.registry", "ENV_CREATOR")
    return registry.get(kind, name) if registry and registry.contains(kind, name) else None
