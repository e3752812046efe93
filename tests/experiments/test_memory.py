"""A trial that cannot fit into memory is refused before it starts."""

import pytest
from support import experiment_of

from barrierbench.bench.cluster import preflight
from barrierbench.experiments.expansion import load_experiment
from barrierbench.experiments.memory import largest_need

NATIVE = "ray.rllib.algorithms.ppo:PPO"
LONGEST = {"epochs": 10**5, "steps_per_epoch": 10**7}
WIDE = {"hidden_size": 4096, "hidden_layers": 16}


def need_of(experiment):
    return largest_need(trial.cell for trial in experiment.trials)


@pytest.mark.parametrize(
    ("entry", "gigabytes", "advice"),
    [
        ({"name": "trpo", "steps_per_epoch": 10**7} | WIDE, 2621, "steps_per_epoch"),
        ({"name": "ppo", "steps_per_epoch": 10**7, "minibatch": 10**6} | WIDE, 262, "minibatch"),
        ({"name": "lag", "critic_steps": 10**5, "critic_batch": 25_000}, 20, "critic_batch"),
        ({"name": "sac", "minibatch": 10**6} | WIDE, 262, "minibatch"),
        ({"name": "sac", "buffer_steps": 10**8, "epochs": 10**4}, 7.2, "buffer_steps"),
        (
            {"name": NATIVE, "config": {"model_config": {"fcnet_hiddens": [10**6] * 2}}},
            16e3,
            "model",
        ),
        (
            {"name": NATIVE, "config": {"train_batch_size_per_learner": 10**11}} | LONGEST,
            4e3,
            "train_batch",
        ),
    ],
)
def test_the_largest_arrays_are_counted_and_named(entry, gigabytes, advice):
    need = need_of(experiment_of("car", ["cpo", entry]))
    assert need.size / 1e9 == pytest.approx(gigabytes, rel=0.04)
    assert advice in need.why


def test_the_paper_s_trials_and_a_buffer_that_is_never_filled_fit_a_small_machine():
    assert need_of(load_experiment("paper")).problem_with(10**8) is None
    unfilled = experiment_of("car", "sac", buffer_steps=10**8, epochs=1)
    assert need_of(unfilled).problem_with(10**8) is None


@pytest.mark.parametrize("command", [["run"], ["run", "--dry-run"], ["tune"]])
def test_each_command_refuses_it_before_training(command, cli, tmp_path):
    text = "envs: car\nalgorithms: trpo\nseeds: 0\nsteps_per_epoch: 10_000_000\nhidden_layers: 16\n"
    if command == ["tune"]:
        text += "hidden_size: {choice: [1, 4096]}\ntune: {candidates: 2, seeds: 1}"
    else:
        text += "hidden_size: 4096"
    (file := tmp_path / "huge.yaml").write_text(text)
    status, output = cli(*command, file, "--out", tmp_path / "out")
    assert status == 2
    assert "needs at least 2,630 GB" in output
    assert not (tmp_path / "out" / "study.json").exists()


def test_a_cluster_s_node_that_is_too_small_says_so(tmp_path):
    storage = str(tmp_path), preflight.leave_marker(str(tmp_path)), {}
    (problem,) = preflight.node_problems([], [], {}, *storage, (10**15, "a trial needs more"))
    assert problem.endswith("GB of memory, and a trial needs more")
