"""One quick case of each of the prover's answers. tests/slow has the others."""

import math
import re

import cvc5
import pytest
from proving import (
    PATIENCE,
    assert_left_undecided,
    assert_proved,
    assert_refuted_exactly,
    assert_refuted_on_the_running_system,
)

from barrierbench.compiler.symbolic import exact
from barrierbench.compiler.symbolic.graph import apply, variable
from barrierbench.compiler.symbolic.reals import real
from barrierbench.envs import make_system
from barrierbench.verification.proof import obligations
from barrierbench.verification.proof.query import Goal, Query

X = variable("x", 0)


@pytest.mark.parametrize("name", ["double-integrator", "boat_compiled:Boat"])
def test_a_system_whose_barrier_is_right_is_proved(cli, name):
    assert_proved(cli, name)


def test_a_fault_is_refuted_by_a_state_that_fails_on_the_running_system(cli):
    assert_refuted_on_the_running_system(cli, "double-integrator", {"max_acceleration": 0.98})


def test_a_fault_that_floating_point_hides_is_refuted_exactly(cli):
    words = r"divides by zero in .*barriers.py, line \d+(?s:.*)speed +0.125"
    assert_refuted_exactly(cli, "Dividing", words)


def test_what_is_left_when_the_time_is_up_is_named(cli):
    assert_left_undecided(cli, "fixed-wing", 0, obligations.LIMITS)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["barriers:Empty"], "the safe set is empty"),
        (["fixed-wing", "--set=min_altitude=0", "--set=uncertainty=standard"], "exact model only"),
        (["boat:Boat"], "NumPy batches"),
        (["half-cheetah-velocity"], "half-cheetah"),
        (["car", "--set=headwya=1"], "headway"),
    ],
)
def test_what_cannot_be_proved_is_refused(cli, arguments, words):
    status, output = cli("prove", *arguments)
    assert status == 2
    assert words in output


def second_opinion(text):
    solver = cvc5.Solver(cvc5.TermManager())
    parser = cvc5.InputParser(solver)
    parser.setStringInput(cvc5.InputLanguage.SMT_LIB_2_6, text, "goal")
    said = ""
    while not (command := parser.nextCommand()).isNull():
        said += command.invoke(solver, parser.getSymbolManager())
    return said.strip()


def test_a_second_solver_agrees(cli, tmp_path):
    assert cli("prove", "double-integrator", "--smt", tmp_path, "--seconds", PATIENCE)[0] == 0
    texts = [file.read_text("utf-8") for file in tmp_path.glob("*.smt2")]
    assert len({text.partition(":")[0] for text in texts}) >= 3
    for text in texts:
        assert second_opinion(text) == "unsat"
        # The goal does not hold merely because its assumptions contradict each other.
        lines = (line for line in text.splitlines() if not re.search("claim fails|:status", line))
        assert second_opinion("\n".join(lines)) == "sat"
    assert "another proof" in cli("prove", "double-integrator", "--smt", tmp_path)[1]


def test_the_goals_of_a_refuted_barrier_are_written_too(cli, tmp_path):
    assert cli("prove", "barriers:Cart", "--set=braking=3", "--smt", tmp_path)[0] == 1
    assert "sat" in {second_opinion(f.read_text("utf-8")) for f in tmp_path.glob("*limits*")}


@pytest.mark.parametrize(
    ("claim", "holds"),
    [
        (apply("sin", X) <= 0.8415, True),
        (apply("sin", X) <= 0.8414, False),
        (apply("exp", X) <= 2.7183, True),
        (apply("exp", X) <= 2.7182, False),
        (apply("atan", X) <= 0.786, True),
        (apply("atan", X) <= 0.785, False),
        (apply("acos", X) <= math.pi + 1e-3, True),
        (apply("acos", X) <= math.pi - 1e-3, False),
        (apply("atan2", abs(X) + 1, X) >= 0, True),
        # For a negative X, the product is −0.0 and the angle −π.
        (apply("atan2", 0 * X, X) >= 0, False),
        (apply("tanh", X) <= 0.77, True),
        (apply("floor", X) * apply("floor", X) <= 1, True),
        (apply("round", X) < 1, False),
    ],
)
def test_functions_are_enclosed_tightly_and_no_tighter(claim, holds):
    query = Query(Goal(tuple(real(abs(X) <= 1)), *real(claim)))
    roots = [*query.goal.assumptions, ~query.goal.claim]
    query.work(PATIENCE, lambda model: exact.evaluate(roots, model) == [True, True])
    assert query.holds is holds


def test_a_missing_solver_is_named(cli, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert "pip install 'barrierbench[prove]'" in cli("prove", "car")[1]


def test_the_car_turns_exactly_straight():
    """A rollout that ended at 1e-15 rad was refuted: the car drifts on, past the road's edge."""
    assert make_system("car").rollout_length(30, 1e-16) == 1
