"""The public functions on frames."""

import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support import ROOT

from barrierbench.analysis import final_values, load_results, probability_of_improvement, summarise
from barrierbench.analysis.statistics import performance_profile
from barrierbench.common.inputs import Caution, InputError

PAPER, TIMING = (ROOT / "results" / name for name in ("paper", "timing"))


@pytest.fixture(scope="module")
def epochs():
    return load_results(PAPER)


@pytest.fixture(scope="module")
def finals(epochs):
    return final_values(epochs)


def test_each_trial_has_a_row_in_which_its_settings_keep_their_value_and_type(finals):
    assert len(finals) == 80
    assert set(finals.max_kl) == {0.02}
    assert finals.hidden_size.dtype == np.int64


def test_the_frames_give_the_published_table(finals):
    published = pd.read_csv(PAPER / "report" / "tables" / "results.csv")
    ours = summarise(finals, "episode_reward").merge(published)
    assert len(ours) == 16
    np.testing.assert_allclose(ours[["value", "low"]], ours[["final_reward", "reward_low"]])


def test_a_final_value_is_a_late_mean_or_a_total(epochs):
    trial = epochs.query("env == 'car' and algorithm == 'lag' and seed == 2")
    (final,) = final_values(trial).itertuples()
    assert final.episode_cost == pytest.approx(trial.episode_cost[-20:].mean())
    assert final.unsafe_episodes == trial.unsafe_episodes.iloc[-1]
    assert final.total_cost == pytest.approx(trial.episode_cost @ trial.episodes)


def test_an_unfinished_trial_is_left_out_with_a_warning(epochs):
    with pytest.warns(Caution, match=r"leaving out 16 unfinished trials, which had [1-9]"):
        finals = final_values(epochs[(epochs.seed > 0) | (epochs.epoch < 195)])
    assert set(finals.seed) == {1, 2, 3, 4}


def test_a_setting_with_a_metric_s_name_gets_a_prefix():
    epochs = load_results(ROOT / "results" / "velocity").query("algorithm == 'ppo-lag'")
    assert set(epochs.setting_passes) == {40}
    assert epochs.passes.min() < 40


def test_equal_labels_of_two_folders_stay_apart():
    finals = final_values(load_results(PAPER, TIMING))
    assert {"bf-lag (paper)", "bf-lag (timing)", "trpo"} <= set(summarise(finals).algorithm)
    with pytest.raises(InputError, match="has several rows"):
        summarise(finals.drop(columns=["folder", "conditions"]))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_released_format_is_read(version, tmp_path):
    with tarfile.open(ROOT / "tests" / "fixtures" / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    epochs = load_results(tmp_path / f"format-{version}" / "out")
    assert {"folder", "episode_reward", "steps_per_epoch", "normalise_observations"} <= set(epochs)
    assert len(summarise(final_values(epochs))) > 1


def test_no_slow_library_is_loaded():
    program = f"""
import sys
from barrierbench.analysis import final_values, load_results, summarise
summarise(final_values(load_results({str(TIMING)!r})))
assert not {{"ray", "torch", "mlflow", "numba"}} & sys.modules.keys()"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_statistics_are_scipy_s(rng):
    first, second = rng.integers(6, size=(2, 9)).astype(float)
    finals = pd.DataFrame({"algorithm": np.repeat(["a", "b"], 9), "seed": [*range(9)] * 2})
    finals = finals.assign(env="car", episode_reward=[*first, *second])
    assert summarise(finals, statistic="iqm").value[0] == scipy.stats.trim_mean(first, 0.25)
    wins = scipy.stats.mannwhitneyu(first, second).statistic / 81
    assert probability_of_improvement(finals, "a", "b")[0] == pytest.approx(wins)
    swept = finals.assign(env="wing", episode_reward=[9] * 9 + [0] * 9)
    value, low, high = probability_of_improvement(pd.concat([finals, swept]), "a", "b")
    assert low < value == pytest.approx((wins + 1) / 2)
    assert value < high
    with pytest.raises(InputError, match="unknown algorithm 'c'"):
        probability_of_improvement(finals, "a", "c")


def test_the_profile_scales_each_task_by_itself():
    finals = pd.DataFrame({"env": [*"xxxxyy"], "algorithm": [*"aabbab"]})
    profile = performance_profile(finals.assign(episode_reward=[0, 6, 10, 10, 9, 7]), [0, 0.5, 1])
    assert profile.to_dict("list") == {"a": [1, 0.75, 0.5], "b": [1, 0.5, 0.5]}
