"""A laptop, Ray's job server, a second node and a bucket."""

import json
import os
import signal

import pandas as pd
import pytest
import yaml
from ray.job_submission import JobSubmissionClient
from servers import add_node, postgres, ray_cluster, s3_server
from support import ROOT, files_with, free_port, shown, started, wait_for
from users_project import assert_trained_as_written, write_project

from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study

SECRET = "t0p/s3cr3t+k3y"
USERS_MODULE = """
import sys
import barrierbench
from plugins import Gated, Halfway, Leaky

class Reporting(Halfway):
    def learn(self, states, nominal):
        assert not sys.flags.hash_randomization
        return {"is_shipped": "runtime_resources" in barrierbench.__file__}
"""
EXPERIMENT = """
envs: [{name: "mine:Gated", label: gated}, {name: "mine:Leaky", label: leaky}]
algorithms: [{name: "mine:Reporting", label: own}]
seeds: 0
epochs: 60
steps_per_epoch: 300
num_envs: 10
critic_steps: 1
checkpoint_seconds: 0.5
"""
BROUGHT = """
import os, sys
from barrierbench.envs.systems.car import Car

assert "OF_THE_JOB" in os.environ
is_worker = sys.argv[0].endswith("default_worker.py")
assert not (is_worker and sys.flags.hash_randomization)
"""
SEARCH = """
envs: [double-integrator]
algorithms: [{name: "plugins:Halfway", max_kl: {choice: [0.001, 0.01, 0.05]}}]
seeds: 0
epochs: 2
steps_per_epoch: 600
num_envs: 2
tune: {candidates: 4, rounds: 2, seeds: [100]}
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The cluster's own disk."""
    return tmp_path_factory.mktemp("site")


@pytest.fixture(scope="module")
def cluster(site):
    variables = {"GATE": "gate", "LEAKED": "leaked", "BARRIERBENCH_JOBS": "jobs"}
    port = free_port()
    head = {"include_dashboard": True, "dashboard_port": port, "dashboard_host": "127.0.0.1"}
    head["dashboard_agent_listen_port"] = free_port()
    with ray_cluster({name: str(site / file) for name, file in variables.items()}, **head) as nodes:
        for name in variables:
            del os.environ[name]
        add_node(nodes, site, {name: str(site / file) for name, file in variables.items()})
        nodes.url = f"http://127.0.0.1:{port}"
        yield nodes


def test_submit_detach_attach_resume_and_play_with_no_secret_left(cluster, site, cli, tmp_path):
    (tmp_path / "plugins.py").write_bytes((ROOT / "tests" / "systems" / "plugins.py").read_bytes())
    (tmp_path / "mine.py").write_text(USERS_MODULE)
    (tmp_path / "study.yaml").write_text(EXPERIMENT)
    out, log, jobs = tmp_path / "out", tmp_path / "log", JobSubmissionClient(cluster.url)
    (site / "gate").touch()
    with s3_server(tmp_path / "s3.log") as s3:
        storage = f"s3://key:{SECRET}@bucket/x?endpoint_override={s3}&scheme=http"
        (site / "leaked").write_text(f"{storage}, with the key {SECRET}")
        command = ["run", tmp_path / "study.yaml", "--out", out, "--storage", storage]

        def laptop(*flags):
            variables = {"RAY_ADDRESS": cluster.url}
            return started(["barrierbench", *command, *flags], log, env=variables)

        with laptop() as first:
            wait_for(lambda: "2 trials to run" in log.read_text() or first.poll(), "it", log=log)
            assert first.poll() is None, log.read_text()
            first.send_signal(signal.SIGINT)
            assert first.wait(60) == 130, log.read_text()
        assert "being trained by a Ray job" in cli(*command)[1]
        assert "another experiment" in cli(*command, "--address", cluster.url, "--set=seeds=1")[1]
        with laptop() as second:
            wait_for(lambda: "Attaching" in log.read_text(), "the same job", log=log)
            (site / "gate").unlink()
            assert second.wait(400) == 1, log.read_text()
        assert len([job for job in jobs.list_jobs() if job.submission_id]) == 1
        assert "no answer from s3://bucket/x?" in (out / "report" / "index.html").read_text()
        before = pd.read_csv(out / "report" / "metrics.csv")
        assert before.is_shipped.tolist() == [1] * 60

        with laptop("--set=envs={name: 'mine:Gated', label: gated}", "--set=epochs=62") as third:
            assert third.wait(400) == 0, log.read_text()
        after = pd.read_csv(out / "report" / "metrics.csv")
        final = before.columns[before.columns.str.contains("aided_")]
        pd.testing.assert_frame_equal(after[:60].drop(columns=final), before.drop(columns=final))
        assert after.aided_reward.notna().tolist() == [False] * 61 + [True]
        run = Store(study := Study.load(out)).runs()[study.trials[0].key]
        assert run.data.tags["version"] != "unknown"

        assert not (out / "checkpoints").exists()
        # Not in this process, where RLlib would find the cluster and stay connected to it.
        play = ["barrierbench", "play", out, "--env", "gated", "--algorithm", "own"]
        with started(play, played := tmp_path / "played") as player:
            assert player.wait(120) == 0, played.read_text()
        assert shown(played.read_text())["Violations"] == 0
    (site / "leaked").unlink()
    assert files_with("s3cr3t", tmp_path, site, cluster.head_node.get_session_dir_path()) == []


def test_a_job_of_one_s_own_may_bring_modules_and_variables(cluster, site, tmp_path):
    jobs, flags = JobSubmissionClient(cluster.url), "--set=epochs=1 --set=steps_per_epoch=60"
    (module := tmp_path / "brought").mkdir()
    (module / "__init__.py").write_text(BROUGHT)
    job = jobs.submit_job(
        entrypoint=f"barrierbench run timing --out {site}/own --set=envs=brought:Car "
        f"--set=algorithms=trpo {flags}",
        runtime_env={"py_modules": [str(module)], "env_vars": {"OF_THE_JOB": "1"}},
    )
    wait_for(lambda: jobs.get_job_status(job).is_terminal(), "the job's end")
    assert jobs.get_job_status(job) == "SUCCEEDED", jobs.get_job_logs(job)


def test_a_job_gets_the_user_s_files_arguments_and_warm_start(cluster, tmp_path):
    work, log = write_project(tmp_path / "laptop"), tmp_path / "log"
    command = ["barrierbench", "run", "sub/study.yaml", "--address", cluster.url]
    with started([*command, "--out", "first"], log, cwd=work) as laptop:
        wait_for(lambda: "Submitted" in log.read_text() or laptop.poll(), "the job", log=log)
        # The cluster shares this disk, and must not find them on it.
        hidden = [
            file.rename(f"{file}.away") for file in (work / "sub/level1.csv", work / "../data")
        ]
        assert laptop.wait(400) == 0, log.read_text()
    assert_trained_as_written(work / "first")
    assert files_with("n0b0dy", cluster.head_node.get_session_dir_path()) == []
    for file in hidden:
        file.rename(file.with_suffix(""))
    with started([*command, "--out", "second", "--set=start_from=first"], log, cwd=work) as laptop:
        assert laptop.wait(400) == 0, log.read_text()
    assert len(Study.load(work / "second").started_from) == 4


def test_a_large_folder_a_database_and_a_module_that_is_edited_after_a_stop(
    cluster, site, tmp_path
):
    (tmp_path / "plugins.py").write_text(
        source := (ROOT / "tests" / "systems" / "plugins.py").read_text()
    )
    (out := tmp_path / "out" / "artifacts").mkdir(parents=True)
    (out / "large").write_bytes(large := os.urandom(110 * 2**20))
    out, log, jobs = out.parent, tmp_path / "log", JobSubmissionClient(cluster.url)
    grid = "envs=plugins:Gated", "algorithms=trpo", "epochs=20", "steps_per_epoch=300"
    with postgres(password := "pa${HOME}ss") as place:
        uri = f"postgresql://me@{place}/postgres"
        command = ["barrierbench", "run", "timing", "--out", out, *(f"--set={a}" for a in grid)]
        given = {"RAY_ADDRESS": cluster.url, "MLFLOW_TRACKING_URI": uri, "PGPASSWORD": password}

        def laptop(*flags):
            return started([*command, *flags], log, cwd=tmp_path, env=given)

        (site / "gate").touch()
        with laptop() as first:
            wait_for(
                lambda: list(site.glob("jobs/*/checkpoints/plugins*/epoch*")), "an epoch", log=log
            )
            jobs.stop_job(json.loads((out / "job.json").read_text())["job"])
            assert first.wait(200) == 130, log.read_text()
        (site / "gate").unlink()
        (tmp_path / "plugins.py").write_text(source + "EDITED = True\n")
        with laptop() as second:
            assert second.wait(200) == 2
            assert "plugins has changed" in log.read_text()
        with laptop("--accept-code-changes") as third:
            assert third.wait(400) == 0, log.read_text()
        assert "Changed between trials" in (out / "report" / "index.html").read_text()
        assert (out / "artifacts" / "large").read_bytes() == large

        study = Study.load(out)
        study.tracking_uri = uri.replace("me@", f"me:{password}@")
        (run,) = Store(study).runs().values()
        assert run.info.artifact_uri.startswith(out.as_uri())
        assert (
            out / "artifacts" / run.info.run_id / "artifacts" / "report" / "index.html"
        ).exists()


def test_each_round_of_a_search_is_a_job(cluster, tmp_path):
    (tmp_path / "plugins.py").write_bytes((ROOT / "tests" / "systems" / "plugins.py").read_bytes())
    (tmp_path / "search.yaml").write_text(SEARCH)
    out, log = tmp_path / "out", tmp_path / "log"
    command = ["barrierbench", "tune", "search.yaml", "--out", out, "--address", cluster.url]
    with started(command, log, cwd=tmp_path) as laptop:
        assert laptop.wait(400) == 0, log.read_text()
    assert log.read_text().count("Submitted") == 2
    candidates = pd.read_csv(out / "candidates.csv")
    assert candidates.reward.notna().tolist() == [True] * 4
    (winner,) = yaml.safe_load((out / "best.yaml").read_text())["algorithms"]
    assert winner["max_kl"] == candidates.max_kl[candidates.reward.idxmax()]
