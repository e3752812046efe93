"""A search through the command line, with real training in Ray."""

import pandas as pd
from made_up import SEARCH

from barrierbench.bench.commands import tune
from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study


def test_a_search_goes_on_after_an_interruption(no_ray, cli, tmp_path, monkeypatch):
    file = tmp_path / "search.yaml"
    file.write_text(SEARCH)
    out = tmp_path / "out"

    def interrupt(experiment, folder):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tune, "_results_of", interrupt)
        assert cli("tune", file, "--out", out)[0] == 130
    first_round = Store(Study.load(out)).runs()
    assert len(first_round) == 4

    status, output = cli("tune", file, "--out", out)
    assert status == 1, output
    assert "No candidate of strict keeps its cost limit. The nearest is strict #" in output
    assert not (out / "best.yaml").exists()
    runs = Store(Study.load(out)).runs()
    assert {run.data.params["seed"] for run in runs.values()} == {"100"}
    assert len(runs) == 6
    assert all(runs[key].info.end_time == run.info.end_time for key, run in first_round.items())

    table = pd.read_csv(out / "candidates.csv")
    free, strict = (table[table.algorithm == label] for label in ("ppo-lag", "strict"))
    assert free.reward.is_monotonic_decreasing
    assert strict.cost.is_monotonic_increasing
