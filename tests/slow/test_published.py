"""Every report in results/ can be made again from the metrics beside it."""

import pytest
from made_up import rebuilt_and_published_tables
from support import ROOT

RESULTS = ROOT / "results"


@pytest.mark.parametrize("name", sorted(folder.name for folder in RESULTS.iterdir()))
def test_published_tables_follow_from_the_published_metrics(name, cli, tmp_path, monkeypatch):
    # The figures take most of the time, and the next test draws them.
    monkeypatch.setattr("barrierbench.analysis.report.plots", lambda results: ())
    rebuilt, published = rebuilt_and_published_tables(name, cli, tmp_path)
    assert "results.md" in rebuilt
    assert rebuilt == published


def test_compare_draws_the_figures_of_its_folders(cli, tmp_path):
    status, output = cli("compare", RESULTS / "timing", RESULTS / "robust", "--out", tmp_path)
    assert status == 0, output
    kinds = {path.stem.rpartition("-")[2] for path in (tmp_path / "figures").glob("*.png")}
    assert {"learning", "overrides", "proposals", "rollout", "stress"} <= kinds
