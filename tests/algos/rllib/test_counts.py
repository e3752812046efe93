"""What training reports of a user's task is true, and a seed repeats it."""

import numba
import numpy as np
import pytest
from support import trained, trial_of, untimed

from barrierbench.algos import TRPO
from barrierbench.algos.clock import Stopwatch
from barrierbench.common.inputs import Caution
from barrierbench.compiler.kernels.timer import compiling_seconds

pytestmark = pytest.mark.usefixtures("embedded_ray")
SMALL = {"steps_per_epoch": 200, "num_envs": 2, "critic_steps": 2}


def built(task, settings=SMALL, **keywords):
    config = TRPO.get_default_config().environment(f"misread:{task}-v0", env_config=keywords)
    return config.debugging(seed=0).training(**settings).build_algo()


def epoch(algorithm):
    return algorithm.train()["epoch_metrics"]


@pytest.mark.parametrize(
    ("costs", "unsafe"),
    [
        ([-1, -1, 0.5, *[-1] * 7], 20),
        ([1e-40, 1e-20, 1, *[0] * 7], 20),
        ([1, -1, 1, -1, *[0] * 6], 20),
        ([1e-300, *[0] * 9], 20),
        ([{"heat": 1, "noise": -2}] * 10, 20),
        ([-1] * 10, 0),
    ],
)
def test_an_episode_is_unsafe_once_if_any_cost_is_positive(costs, unsafe):
    assert epoch(built("Scripted", costs=costs))["unsafe_episodes"] == unsafe


def test_an_episode_that_spans_two_epochs_and_a_resume_counts_once(tmp_path):
    settings = SMALL | {"steps_per_epoch": 10}
    first, second = (built("Scripted", settings, costs=[1, -1] * 5) for _ in range(2))
    assert epoch(first)["unsafe_episodes"] == 2
    first.save(str(tmp_path))
    second.restore(str(tmp_path))
    assert epoch(second)["unsafe_episodes"] == 2


@pytest.mark.parametrize(
    ("task", "costs", "total"),
    [
        ("Skipping", {}, 10),
        ("Skipping", {"second": -1, "rest": 0}, 0),
        ("NormalisedPay", {"first": 3, "second": 0, "rest": 0}, 3),
    ],
)
def test_the_reward_and_cost_beneath_wrappers_are_reported(task, costs, total, tmp_path):
    entry = {"name": f"misread:{task}-v0"} | costs
    (row,) = trained(tmp_path, entry, "trpo", epochs=1, **SMALL).itertuples()
    assert row.episode_reward == 10
    assert row.episode_cost == total
    assert row.unsafe_episodes == row.episodes
    played = built(task, **costs).evaluate()["env_runners"]
    assert played["episode_return_mean"] == 10
    assert played["episode_cost_mean"] == total


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("misread:ScaledPay-v0", "the wrapper TransformReward changes the reward"),
        ("misread:Halving-v0", "the wrapper Halving takes several steps"),
        ({"name": "misread:Drawing-v0", "source": "clock"}, "a seed will not repeat a run"),
    ],
)
def test_the_check_names_what_cannot_be_made_up_for(entry, message):
    with pytest.warns(Caution) as said:
        trial_of(entry, "trpo")
    assert message in " ".join(str(warning.message) for warning in said)


@pytest.mark.parametrize("source", ["numpy", "python", "torch", "own space", "class's space"])
def test_a_seed_repeats_a_run_wherever_the_task_draws_from(source):
    first, again = built("Drawing", source=source), built("Drawing", source=source)
    epochs = [epoch(first), epoch(first)]
    assert untimed([epoch(again), epoch(again)]).equals(untimed(epochs))
    assert epochs[0]["episode_reward"] != epochs[1]["episode_reward"]


def test_a_task_whose_pickle_is_a_handle_resumes_with_new_episodes(tmp_path):
    first = built("Handle")
    epoch(first)
    first.save(str(tmp_path))
    first.stop()
    second = built("Handle")
    second.restore(str(tmp_path))
    assert epoch(second)["episode_reward"] == 10


def test_float64_observations_are_normalised_before_they_are_rounded():
    algorithm = built("FarFromZero", SMALL | {"normalise_observations": True})
    epoch(algorithm)
    inputs = algorithm.get_module().inputs(1.7e9 + np.array([[-17.3], [17.3]]))
    np.testing.assert_allclose(inputs, [[-1], [1]], atol=0.2)


def test_an_ending_may_be_an_array_of_one_truth():
    assert epoch(built("EndsWithArray"))["episode_length"] == 5


def test_compiling_is_booked_apart(monkeypatch):
    seconds = [0.0]

    def slow_to_compile():
        pass

    @numba.extending.overload(slow_to_compile)
    def _compile():
        seconds[0] += 27
        return lambda: None

    monkeypatch.setattr("barrierbench.compiler.kernels.timer.perf_counter", lambda: seconds[0])
    watch, before = Stopwatch(), compiling_seconds()
    with watch:
        numba.njit(lambda: slow_to_compile())()
        seconds[0] += 0.06
    assert watch.seconds == pytest.approx(0.06)
    assert compiling_seconds() - before == pytest.approx(seconds[0] - 0.06)
    assert seconds[0] > 27
