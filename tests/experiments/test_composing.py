import pytest
from support import experiment_of

from barrierbench.common.inputs import InputError


def methods(algorithms, **values):
    trials = experiment_of("car", algorithms, **values).trials
    return {trial.cell.algorithm: trial.cell.method for trial in trials}


def test_any_learner_takes_any_override():
    entries = [{"name": "cpo", "override": "BF Line"}, "usl+plugins:Halfway", "bf-lag"]
    names = ["cpo+bf-line", "usl+plugins:Halfway", "bf-lag"]
    assert methods(entries) == dict(zip(names, names, strict=True))


def test_a_list_of_overrides_sweeps_and_each_keeps_its_own_settings():
    entry = {"name": "trpo", "override": ["none", "bf-single", "bf-line"], "scan_points": 4}
    trials = experiment_of("car", [entry]).trials
    found = [(t.cell.algorithm, t.cell.method, t.cell.settings.get("scan_points")) for t in trials]
    assert found == [
        ("trpo", "trpo", None),
        ("trpo+bf-single", "bf-single", None),
        ("trpo+bf-line", "bf-line", 4),
    ]


def test_an_override_for_all_reaches_the_learners_only():
    assert list(methods(["lag", "bf-lag"], override="bf-line")) == ["lag+bf-line", "bf-lag"]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"name": "bf-line", "override": "bf-lag"}, "has its override already"),
        ({"name": "cpo", "override": "bf-lin"}, "did you mean 'bf-line'"),
        ({"name": "cpo", "override": "lag"}, "unknown override"),
        ({"name": "cpo", "scan_points": 3}, "scan_points"),
    ],
)
def test_what_does_not_compose_is_refused(entry, message):
    with pytest.raises(InputError, match=message):
        methods([entry])


def test_an_empty_override_does_not_take_the_filter_away():
    with pytest.raises(InputError, match="override is empty"):
        methods([{"name": "cpo", "override": "bf-line"}], override="")
