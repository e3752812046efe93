"""A system is tried before a filter rests on it, and what cannot be covered is refused."""

import re

import barriers
import numpy as np
import pytest
import untrue
from promises import Tank, episode
from support import trial_of

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.common.inputs import InputError, SafetyWarning
from barrierbench.envs import make_env, make_system, make_vector_env
from barrierbench.envs.adapters.gym_env import SystemEnv
from barrierbench.verification import falsify, notes, short_search, verdict

pytestmark = pytest.mark.filterwarnings("ignore::barrierbench.common.inputs.Caution")
REFUTED = {
    "HighBarrier": falsify.MARGIN,
    "HighInNumPy": falsify.MARGIN,
    "Leaking": falsify.CONSTRAINT,
    "Hotter": falsify.PLANT,
    "HotterInNumPy": falsify.PLANT,
    "Buffeted": falsify.PLANT,
    "Overclaiming": falsify.LASTS,
}


@pytest.mark.parametrize("name", REFUTED)
def test_a_refuted_system_gets_no_filter_and_the_state_is_shown(name):
    words = rf"{re.escape(REFUTED[name])}” fails by .* at the state \[.*require_guarantee: false"
    with pytest.raises(InputError, match=words):
        SafeActions(make_env(f"untrue:{name}"), "bf-line")
    with pytest.raises(InputError, match=words):
        trial_of(f"untrue:{name}", "bf-line")


@pytest.mark.parametrize("name", ["HighBarrier", "Hotter"])
def test_a_refuted_system_is_neither_proved_nor_exported(name, cli, tmp_path):
    status, output = cli("prove", f"untrue:{name}")
    assert status == 1
    assert re.search(rf"Refuted: “{re.escape(REFUTED[name])}(?s:.*)degrees +\d", output)
    export = "export", "--system", f"untrue:{name}", "--override", "bf-line", "--c", tmp_path / "c"
    for flags in ([], ["--set=require_guarantee=false"]):
        status, output = cli(*export, *flags)
        assert status == 2
        assert "is refuted" in output
    assert not (tmp_path / "c").exists()


def test_a_learner_without_an_override_still_gets_a_refuted_system():
    assert trial_of("untrue:Hotter", "trpo").cell.guarantee == ""


def test_whoever_goes_on_with_a_refuted_system_is_promised_nothing():
    with pytest.warns(SafetyWarning, match="HighBarrier is refuted"):
        env = SafeActions(make_env("untrue:HighBarrier"), "bf-line", require_guarantee=False)
    assert not any(info["guaranteed"] for info in episode(env, [1.0]))
    cell = trial_of("untrue:HighBarrier", "bf-line", require_guarantee=False).cell
    assert cell.guarantee.startswith("Safety is not guaranteed")


def test_a_plant_may_do_better_than_its_model():
    infos = episode(SafeActions(make_env("untrue:Cooler"), "bf-line"), [1.0])
    assert all(info["guaranteed"] and not info["cost"] for info in infos)


def test_a_barrier_need_hold_only_in_its_domain():
    class Sampled(barriers.Forwards):
        def sample(self, rng, count):
            return rng.uniform((0, -3), (6, 3), (count, 2))

    class WithDomain(Sampled):
        def domain(p, state):
            return state[1] >= 0

    assert short_search.refutation(Sampled()).state[1] < 0
    assert short_search.refutation(WithDomain()) is None


def test_a_coordinate_of_whole_numbers_is_not_tried_in_between():
    class Geared(Tank):
        """The backup is right for either gear, and for nothing between them."""

        state_size = 2

        def step(self, states, controls):
            return states + self.dt * controls * [1, 0]

        def evasive(self, states):
            return states[:, 1:] * (1 - states[:, 1:])

        def start(self, rng):
            return np.array([0.0, rng.integers(2)])

    assert short_search.refutation(Geared()) is None


def test_a_robust_model_by_hand_is_tried_too():
    with pytest.raises(InputError, match="stay safe under the worst errors"):
        SafeActions(make_env("untrue:Careless", uncertainty={"noise": [0.1]}), "bf-line")


def test_a_system_that_cannot_be_tried_is_not_trusted():
    class OnlyFiltering(Tank):
        def start(self, rng):
            raise NotImplementedError("no episodes")

    with pytest.raises(InputError, match=r"could not be tried.*NotImplementedError: no episodes"):
        make_override("bf-line", OnlyFiltering())
    override = make_override("bf-line", OnlyFiltering(), require_guarantee=False)
    decision = override.decide([[0.99]], [[1.0]])
    assert decision.controls < 0.1
    assert not decision.guaranteed


def test_verify_finds_whatever_the_short_search_does(cli):
    """Its own samples come from the first 100 steps, and this limit is 300 steps away."""
    status, output = cli("verify", "untrue:HighFarAway", "--states", 100, "--episodes", 0)
    assert status == 1
    assert f"Counterexample to “{falsify.MARGIN}" in output


def test_a_start_outside_the_safe_set_is_refused_by_the_wrapper_too():
    with pytest.raises(InputError, match="start must give states with h ≥ 0"):
        SafeActions(make_env("plugins:BadStart"), "bf-line")


@pytest.fixture
def searches(monkeypatch, tmp_path):
    """The systems that have been searched, where every check that passes is noted."""
    searched = []
    monkeypatch.setattr(notes, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(notes, "_SLOW_SECONDS", -1)
    counted = lambda system: searched.append(system) or short_search.refutation(system)  # noqa: E731
    monkeypatch.setattr(verdict, "refutation", counted)
    return searched


@pytest.mark.parametrize("kind", [Tank, untrue.Kettle])
def test_a_system_that_has_passed_is_not_searched_again(kind, searches):
    for _ in range(2):
        make_override("bf-single", kind())
    assert len(searches) == 1


def test_a_numpy_system_is_searched_again_once_anything_that_it_reads_has_changed(searches):
    elsewhere = {"room": 0.0}

    class Reading(Tank):
        def __init__(self, gust):
            self.gust = gust

        def barrier(self, states):
            return self.margin(states) + elsewhere["room"]

        def advance(self, worlds, controls):
            level, size = self.gust
            return super().advance(worlds, controls + size * (worlds < level))

    make_override("bf-single", Reading((-3.0, 0.0)))
    with pytest.raises(InputError, match=falsify.PLANT):
        make_override("bf-single", Reading((-3.0, 0.5)))
    elsewhere["room"] = 0.1
    with pytest.raises(InputError, match=falsify.MARGIN):
        make_override("bf-single", Reading((-3.0, 0.0)))


def test_the_search_of_a_costly_system_stays_short(monkeypatch):
    rows = []

    class Counting(Tank):
        def barrier(self, states):
            rows.append(len(states))
            return self.margin(states)

    # Each row takes a hundredth of a second on this clock.
    monkeypatch.setattr(short_search.time, "process_time", lambda: sum(rows) / 100)
    assert short_search.refutation(Counting()) is None
    assert 100 < sum(rows) < 3000


def test_a_terminating_step_may_put_the_state_anywhere_safe():
    class Finishing(Tank):
        def advance(self, worlds, controls):
            moved, rewards, _ = super().advance(worlds, controls)
            is_drained = moved[:, 0] < -1
            return np.where(is_drained[:, None], 0.5, moved), rewards, is_drained

    infos = episode(SafeActions(SystemEnv(Finishing()), "bf-line"), [-1.0])
    assert len(infos) < 20
    assert all(info["guaranteed"] for info in infos)


@pytest.mark.parametrize(
    "name",
    [
        "untrue:Faint",
        "untrue:FaintPart",
        "untrue:FaintBeyondItsLimit",
        "untrue:FaintNearItsLimit",
        "promises:Probe",
    ],
)
def test_a_constraint_that_the_tolerance_hides_is_refused_for_every_learner(name):
    for use in (
        lambda: make_env(name),
        lambda: make_vector_env(name, 2),
        lambda: trial_of(name, "lag"),
        lambda: make_override("bf-single", make_system(name)),
    ):
        with pytest.raises(InputError, match=r"tolerance.*Scale each of its constraints"):
            use()


def test_a_margin_that_is_zero_while_it_is_safe_is_not_too_small():
    assert any(info["cost"] for info in episode(make_env("untrue:ZeroWhileSafe"), [1.0]))


@pytest.mark.parametrize("name", ["Shaped", "ShapedInNumPy"])
def test_a_system_cannot_give_the_plant_other_controls_than_the_gate_has_tested(name):
    with pytest.raises(InputError, match=r"replaces to_controls.* into `step`"):
        make_env(f"untrue:{name}")
    with pytest.raises(InputError, match="replaces to_controls"):
        make_override("bf-line", getattr(untrue, name)())


@pytest.mark.slow
def test_a_rollout_that_never_settles_is_made_as_long_as_an_episode():
    assert make_system("untrue:Spiral").guaranteed_steps == 700
    env = SafeActions(make_env("untrue:Spiral", max_episode_steps=900), "bf-line")
    assert env.override.guarantee.steps == 900
    infos = episode(env, [1.0], 900)
    assert len(infos) == 900
    assert not any(info["cost"] for info in infos)


@pytest.mark.parametrize(
    ("name", "steps"),
    [("untrue:BriefSpiral", 100), ("untrue:HeldRollout", 40), ("promises:RolledOutTank", 40)],
)
def test_a_guarantee_that_is_shorter_than_an_episode_is_refused(name, steps):
    words = f"for {steps} steps .* less than an episode"
    for use in (
        lambda **key: SafeActions(make_env(name), "bf-single", **key),
        lambda **key: trial_of(name, "bf-single", **key),
    ):
        with pytest.raises(InputError, match=f"{words}.* lengthen the rollout"):
            use()
        with pytest.warns(SafetyWarning, match=words):
            use(require_guarantee=False)


def test_an_override_that_was_made_for_shorter_episodes_is_refused():
    override = make_override("bf-single", make_system("untrue:Spiral"))
    with pytest.raises(InputError, match="less than an episode of 900 steps"):
        SafeActions(make_env("untrue:Spiral", max_episode_steps=900), override)


def test_verify_judges_a_finite_guarantee_by_what_it_claims(cli):
    system = make_system("untrue:BriefSpiral")
    states = next(falsify.safe_states(system, np.random.default_rng(0), 2000, system.sample))
    assert system.constraint(states, system.evasive(states)).min() < -1e-6
    status, output = cli("verify", "untrue:BriefSpiral", "--states", 2000, "--episodes", 4)
    assert status == 0, output
    assert re.search(f"{falsify.LASTS} .* held", output)
    assert cli("verify", "untrue:Overclaiming", "--states", 2000)[0] == 1


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("double-integrator", {"low_wall": 2}),
        ("car", {"speed_limit": 30}),
        ("boat:Boat", {"speed": 3}),
    ],
)
def test_an_override_of_another_system_is_refused(name, values):
    override = make_override("bf-line", make_system(name))
    with pytest.raises(InputError, match="made for another system"):
        SafeActions(make_env(name, **values), override)
    assert SafeActions(make_env(name), override).override is override


def test_two_systems_that_differ_only_beyond_their_random_episodes_are_told_apart():
    class Deep(Tank):
        def __init__(self, top):
            self.top = top

        def margin(self, states):
            return np.minimum(self.top - states[:, 0], 1.0)

        barrier = margin

    with pytest.raises(InputError, match="made for another system"):
        SafeActions(SystemEnv(Deep(400.0)), make_override("bf-line", Deep(450.0)))
