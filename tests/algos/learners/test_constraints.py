"""Several named costs."""

import pytest
from support import trained, trial_of

from barrierbench.algos import CPO
from barrierbench.common.inputs import InputError

ENGINES, LIMITS = "tasks:Engines-v0", {"noise": 7, "heat": 2}
SMALL = {"steps_per_epoch": 505, "num_envs": 5}


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize(
    ("method", "values"),
    [
        ("lag", {"multiplier_rule": "pid", "critic_steps": 10}),
        ("ppo-lag", {"multiplier_rule": "pid"}),
        ("ppo-pid", {}),
    ],
)
@pytest.mark.slow
def test_each_cost_ends_near_its_own_limit(method, values, tmp_path):
    values = values | SMALL | {"cost_limit": LIMITS}
    metrics = trained(tmp_path, ENGINES, method, epochs=50, **values)
    assert metrics.episode_cost.tolist() == pytest.approx(
        metrics.episode_cost_heat + metrics.episode_cost_noise
    )
    for name, limit in LIMITS.items():
        assert metrics[f"episode_cost_{name}"][-20:].mean() == pytest.approx(limit, abs=0.5)
        assert (metrics[f"cost_limit_{name}"] == limit).all()
        assert metrics[f"multiplier_{name}"].any()


@pytest.mark.parametrize(
    ("env", "method", "limit", "message"),
    [
        (ENGINES, "cpo", 1, "cpo on .*takes one cost"),
        (ENGINES, "fac", LIMITS, "takes one cost"),
        (ENGINES, "usl", None, "usl on .*takes one cost"),
        (ENGINES, "lag", 5, "cost_limit of {heat: …, noise: …}"),
        (ENGINES, "lag", {"heat": 1, "nosie": 1}, "cost_limit of {heat: …, noise: …}"),
        (ENGINES, "lag", {"heat": -1, "noise": 1}, "greater than or equal to 0"),
        ("car", "ppo-pid", LIMITS, "one number"),
        (f"{{name: '{ENGINES}', names: [[a/b, c]]}}", "trpo", None, "names a cost 'a/b'"),
    ],
)
def test_limits_that_do_not_fit_are_refused(env, method, limit, message):
    with pytest.raises(InputError, match=message):
        trial_of(env, method, **{} if limit is None else {"cost_limit": limit})


@pytest.mark.usefixtures("embedded_ray")
def test_limits_that_do_not_fit_are_refused_in_an_rllib_config():
    with pytest.raises(InputError, match="takes one cost"):
        CPO.get_default_config().environment(ENGINES).training(**SMALL).build_algo().train()
