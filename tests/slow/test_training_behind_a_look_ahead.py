"""Training behind a look-ahead is safe, says what it guarantees, and resumes exactly."""

from types import SimpleNamespace

import pytest
from support import trained, untimed

pytestmark = pytest.mark.filterwarnings("ignore::barrierbench.common.inputs.Caution")
TASKS = {
    "settled": "trolley:Trolley-v0",
    "unsettled": {"name": "swimmer-velocity", "max_episode_steps": 50},
}


def train(folder, task, epochs):
    values = {"override": "bf-line", "steps_per_epoch": 400, "num_envs": 2, "final_episodes": 0}
    return trained(folder, TASKS[task], "ppo", epochs=epochs, **values)


@pytest.fixture(scope="module", params=TASKS)
def run(request, embedded_ray, tmp_path_factory):
    metrics = train(tmp_path_factory.mktemp("whole"), request.param, epochs=2)
    return SimpleNamespace(task=request.param, metrics=metrics)


def test_it_resumes_exactly(run, tmp_path):
    train(tmp_path, run.task, epochs=1)
    assert untimed(train(tmp_path, run.task, epochs=2)).equals(untimed(run.metrics))


def test_only_a_settled_look_ahead_is_guaranteed(run):
    assert (run.metrics.outside_rate == (run.task == "unsettled")).all()


def test_the_gate_rejects_nothing_and_counts_the_infeasible_steps(run):
    assert (run.metrics.rejected_rate == 0).all()
    assert run.metrics.infeasible_rate.notna().all()


def test_no_step_has_a_cost(run):
    assert not run.metrics.episode_cost.any()
