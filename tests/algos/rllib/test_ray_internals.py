"""Each use of Ray's internals works on this Ray, and gives way on one that has changed."""

import ipaddress

import pytest
import ray
from ray._private import node, ray_constants, utils, worker
from ray.air._internal import usage

from barrierbench.algos.rllib import ray_internals
from barrierbench.algos.rllib.embedded import on_loopback
from barrierbench.common.inputs import InputError

SWITCHES = [
    (ray_internals.without_side_processes, node.Node, "start_api_server"),
    (ray_internals.without_side_processes, utils, "get_dashboard_dependency_error"),
    (ray_internals.without_node_logs, worker, "_worker_logs_enabled"),
    (ray_internals.without_callback_statistics, usage, "tag_callbacks"),
    (ray_internals.rereading_cluster_switch, ray_constants, "ENABLE_RAY_CLUSTER"),
]


@pytest.mark.parametrize(("switch", "module", "name"), SWITCHES)
def test_a_switch_acts_within_its_block_or_does_nothing(switch, module, name, monkeypatch):
    monkeypatch.setenv(ray_internals.CLUSTER_SWITCH, "0")
    monkeypatch.setattr(module, name, "usual")
    with switch():
        assert getattr(module, name) != "usual"
    assert getattr(module, name) == "usual"
    monkeypatch.delattr(module, name)
    with switch():
        assert not hasattr(module, name)


def test_lookups_give_way(monkeypatch):
    assert ray_internals.find("_private.no_such_module", "name") is None
    monkeypatch.setattr(ray_internals, "find", lambda *_: None)
    assert ray_internals.local_cluster_address() == "auto"
    assert ray_internals.registered_env("car") is None


def test_a_ray_that_would_leave_loopback_is_not_started(monkeypatch):
    with on_loopback():
        assert ipaddress.ip_address(ray.util.get_node_ip_address()).is_loopback
    monkeypatch.setattr(ray.util, "get_node_ip_address", lambda: "192.0.2.1")
    with pytest.raises(InputError, match="set RAY_ENABLE"), on_loopback():
        pass
