"""What travels to a job, and what a node is asked."""

import os
import pickle
import sys

import pytest
import yaml
from support import ROOT

from barrierbench.bench.cluster import job_files, preflight
from barrierbench.common.inputs import InputError
from barrierbench.common.plain_data import from_json
from barrierbench.common.secrets import hide, keys_in_environment


def test_a_secret_survives_ray_s_expansion_and_only_those_that_are_needed_travel(monkeypatch):
    monkeypatch.setenv("PGPASSWORD", password := "a${HOME}b$PATH")
    uri, keys = f"http://me:{password}@host", keys_in_environment(None, "postgresql://me@host/db")
    text, variables = job_files.split_secrets({"uri": uri}, keys)
    arrived = from_json(os.path.expandvars(variables[job_files.SECRETS]))
    assert arrived == {"uri": uri, "keys": {"PGPASSWORD": password}}
    assert "HOME" not in text


def test_the_token_in_ray_s_file_is_hidden(monkeypatch, tmp_path):
    (tmp_path / "token").write_text("0123456789abcdef\n")
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", str(tmp_path / "token"))
    assert hide("Bearer 0123456789abcdef") == "Bearer ***"


def test_data_that_no_job_would_take_is_named(tmp_path):
    with (tmp_path / "terrain.npy").open("wb") as file:
        file.truncate(101 * 2**20)
    with pytest.raises(InputError, match=r"101 MiB.*terrain\.npy"):
        job_files.refuse_if_too_large(tmp_path)


def test_a_node_is_asked_for_versions_and_extras(tmp_path, monkeypatch):
    storage = str(tmp_path), preflight.leave_marker(str(tmp_path)), {}
    tasks, wanted = [("hopper-velocity", {})], preflight.versions(is_simulated=True)
    assert preflight.node_problems([], tasks, wanted, *storage) == []
    (problem,) = preflight.node_problems([], tasks, wanted | {"mujoco": "1.0"}, *storage)
    assert problem == f"has mujoco {wanted['mujoco']}, and the driver 1.0"
    monkeypatch.setitem(sys.modules, "mujoco", None)
    assert "cannot run hopper-velocity" in preflight.node_problems([], tasks, wanted, *storage)[0]


def test_an_outage_of_the_storage_is_told_from_one_that_is_not_shared(tmp_path):
    (unshared,) = preflight.node_problems([], [], {}, str(tmp_path), "marker", {})
    assert "does not share the storage" in unshared
    assert not isinstance(unshared, preflight.Outage)
    (outage,) = preflight.node_problems([], [], {}, "unknown://place", "marker", {})
    assert isinstance(pickle.loads(pickle.dumps(outage)), preflight.Outage)


def test_the_rayjob_names_the_ray_of_its_image_and_has_kuberay_make_the_token():
    *_, job = yaml.safe_load_all((ROOT / "examples" / "rayjob.yaml").read_text())
    cluster = job["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert f"ray=={cluster['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()
