import itertools

import numpy as np
import pytest
from support import trial_of

from barrierbench.common.inputs import Caution, InputError
from barrierbench.envs.adapters.batches import make_batch


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cost": "array"}, "cost.*one finite number: add up its parts"),
        ({"cost": "array", "six_values": True}, "cost.*one finite number"),
        ({"cost": "nan"}, "the cost nan"),
        ({"cost": "text"}, "the cost 'a'"),
        ({"cost": "missing"}, r'info\["cost"\]'),
        ({"offset": ".inf"}, "not finite"),
    ],
)
def test_a_faulty_task_is_named(keywords, message):
    entry = ", ".join(f"{key}: {value}" for key, value in keywords.items())
    with pytest.raises(InputError, match=message):
        trial_of(f"{{name: 'tasks:Thermostat-v0', {entry}}}", "lag")


def test_a_task_needs_a_time_limit(monkeypatch):
    monkeypatch.setattr("barrierbench.envs.adapters.gym_batch.LONGEST_EPISODE", 500)
    # However slow the machine is.
    monkeypatch.setattr("time.monotonic", itertools.count(step=1000).__next__)
    with pytest.raises(InputError, match="max_episode_steps"):
        trial_of("tasks:Endless-v0", "lag")
    limited = trial_of({"name": "tasks:Endless-v0", "max_episode_steps": 7}, "lag")
    assert limited.cell.parameters == {"max_episode_steps": 7}


def test_the_cost_may_be_the_third_of_six_values():
    batch = make_batch("tasks:Thermostat-v0", 2, {"six_values": True})
    batch.reset(seed=[0, 1])
    for _ in range(10):
        *_, truncated, info = batch.step(np.array([[1.0], [-1.0]]))
    assert info["cost"].tolist() == [1, 0]
    assert truncated.all()


@pytest.mark.parametrize("keywords", [{"offset": 100_000}, {"unit": 0.0001}])
@pytest.mark.filterwarnings("error::barrierbench.common.inputs.Caution")
def test_observations_far_from_order_one_are_named_unless_normalised(keywords):
    entry = {"name": "tasks:Thermostat-v0"} | keywords
    with pytest.raises(Caution, match="normalise_observations"):
        trial_of(entry, "trpo")
    trial_of(entry, "trpo", normalise_observations=True)


def test_a_start_outside_the_safe_set_is_named_by_run_and_verify(cli, tmp_path):
    flags = "--set", "envs=plugins:BadStart", "--out", tmp_path, "--dry-run"
    for command, expected in (("run", "timing", *flags), 2), (("verify", "plugins:BadStart"), 1):
        status, output = cli(*command)
        assert status == expected
        assert "start must give states with h ≥ 0" in output


def test_a_backup_that_fails_is_blamed_and_not_the_start():
    with pytest.raises(InputError, match=r"backup controller .* takes the margin to -"):
        trial_of("promises:Diving", "bf-line")


def test_an_uncertain_parameter_that_is_an_integer_is_refused():
    entry = {"name": "promises:WholeThrust", "uncertainty": {"parameters": {"thrust": 0.2}}}
    with pytest.raises(InputError, match=r"thrust.*float"):
        trial_of(entry, "bf-line")
