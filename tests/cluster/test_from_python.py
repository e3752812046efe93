"""The Ray that our algorithms start from Python, on a host whose network has no route out."""

import ipaddress
import json

import pytest
from hosts import network

PROGRAM = """
import json, sys
import grpc, psutil, ray
from ray.rllib.algorithms.ppo import PPOConfig
from barrierbench.algos import TRPO, with_override

def unroutable():
    '''How often this host has tried to send to an address beyond its network.'''
    names, values = (line.split() for line in open("/proc/net/snmp") if line.startswith("Ip:"))
    return int(dict(zip(names, values))["OutNoRoutes"])

before = unroutable()
if sys.argv[1] == "own":
    ray.init(num_cpus=3, include_dashboard=False)
if sys.argv[1] == "native":
    config = PPOConfig().environment("barrierbench.envs:barrierbench/DoubleIntegrator-v0")
    config.env_runners(num_env_runners=1).training(train_batch_size_per_learner=200, num_epochs=1)
    config = with_override(config, "bf-line")
else:
    config = TRPO.get_default_config().environment("car").training(steps_per_epoch=300)
config.build_algo().train()

listening = [c.laddr.ip for c in psutil.net_connections("tcp") if c.status == "LISTEN"]
found = {"tries": unroutable() - before, "listening": listening}
# The question that a client of Ray asks first, here without the token.
head = grpc.insecure_channel(ray.get_runtime_context().gcs_address)
try:
    head.unary_unary("/ray.rpc.NodeInfoGcsService/GetAllNodeInfo")(b"", timeout=30)
    found["answer"] = "OK"
except grpc.RpcError as error:
    found["answer"] = error.code().name
print("FOUND", json.dumps(found | {"cpus": ray.cluster_resources()["CPU"]}))
"""


def run_on_a_bare_host(site, kind, **variables):
    with network(site) as (laptop, *_):
        # Without the variables by which the other tests keep their own Ray in.
        for name in ("http_proxy", "no_proxy", "RAY_USAGE_STATS_ENABLED"):
            del laptop.variables[name]
        (laptop.home / "program.py").write_text(PROGRAM)
        status, output = laptop.run(f"python program.py {kind}", **variables)
    assert status == 0, output
    return json.loads(output.partition("FOUND")[2].splitlines()[0])


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.mark.parametrize("kind", ["ours", "native"])
def test_it_stays_on_loopback_asks_for_a_token_and_sends_nothing_out(kind, tmp_path):
    # With this variable, the installed Ray would by itself ask for no token, like an older one.
    found = run_on_a_bare_host(tmp_path, kind, RAY_AUTH_MODE="disabled")
    assert found["listening"]
    assert all(map(is_loopback, found["listening"]))
    assert found["answer"] == "UNAUTHENTICATED"
    assert found["tries"] == 0


def test_a_ray_that_the_user_has_started_is_used_as_it_is(tmp_path):
    closed = {"http_proxy": "http://127.0.0.1:9", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    found = run_on_a_bare_host(tmp_path, "own", no_proxy="127.0.0.1,localhost", **closed)
    assert found["cpus"] == 3
