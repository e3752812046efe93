"""No planted violation may be proved. `--cases 100` tries a hundred times as many."""

from planted import assert_never_proved

CASES = 8


def test_a_planted_violation_is_never_proved(case):
    assert_never_proved(seed=1 + case)
