"""What may change in a folder that holds results, and what may not."""

import sys

import pandas as pd
import pytest
from support import experiment_of, trained, untimed

from barrierbench.bench.records.checkpoints import Checkpoints
from barrierbench.bench.records.study import Study
from barrierbench.inputs import InputError

SMALL = {"steps_per_epoch": 200, "num_envs": 2, "critic_steps": 2}


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize(("method", "values"), [("cpo", {}), ("lag+bf-lag", {"gap_states": 3})])
def test_a_longer_trial_is_as_if_it_had_been_long_from_the_start(method, values, tmp_path):
    def metrics(folder, epochs):
        return trained(tmp_path / folder, "fixed-wing", method, epochs=epochs, **SMALL | values)

    metrics("raised", 2)
    longer, whole = untimed(metrics("raised", 4)), untimed(metrics("whole", 4))
    pd.testing.assert_frame_equal(longer, whole, check_exact=True)


@pytest.mark.parametrize(
    ("method", "now", "message"),
    [
        ("usl", {"epochs": 12, "seeds": [0, 1]}, "burn-in is a share of the epochs"),
        ("{name: bf-line, override_penalty: 1}", {"epochs": 12, "seeds": [0, 1]}, "penalty_ramp"),
        ("{name: ppo, anneal: true}", {"epochs": 12, "seeds": [0, 1]}, "anneal"),
        ("trpo", {"epochs": 3, "seeds": [0, 1]}, "can only be raised"),
        ("trpo", {"epochs": 12}, "equally long"),
    ],
)
def test_a_length_that_cannot_be_reached_is_refused(method, now, message, tmp_path):
    Study.extended(tmp_path, experiment_of("car", method, epochs=6, seeds=[0, 1])).save()
    with pytest.raises(InputError, match=message):
        Study.extended(tmp_path, experiment_of("car", method, **now))


@pytest.mark.parametrize("edited", ["own_system", "own_helper"])
def test_changed_code_is_not_mixed_with_old_results(edited, tmp_path, monkeypatch):
    (tmp_path / "own_helper.py").write_text("from barrierbench.envs.car import Car\n")
    (tmp_path / "own_system.py").write_text("from own_helper import Car\n")
    monkeypatch.syspath_prepend(tmp_path)
    for module in ("own_system", "own_helper"):
        monkeypatch.delitem(sys.modules, module, raising=False)

    def extended(method, **options):
        return Study.extended(tmp_path, experiment_of("own_system:Car", method), **options)

    extended("trpo").save()
    with (tmp_path / f"{edited}.py").open("a") as file:
        file.write("Car.note = 1\n")
    for method in ("trpo", "lag"):
        with pytest.raises(InputError, match=f"{edited} has changed.*--accept-code-changes"):
            extended(method)
    extended("lag", accept_code=True).save()
    assert extended("trpo").accepted_changes == [edited]


def test_a_worker_that_was_cut_off_deletes_no_newer_checkpoint(tmp_path):
    late, successor = (Checkpoints(str(tmp_path), "trial") for _ in range(2))
    for epoch in (8, 9):
        successor.save(epoch, {"epoch": epoch})
    late.save(3, {"epoch": 3})
    assert successor.load() == {"epoch": 9}
