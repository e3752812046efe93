"""One planted violation. tests/slow has more of them."""

from planted import assert_never_proved, planted

from barrierbench.verification.proof.prover import prove


def test_a_planted_violation_is_never_proved():
    assert_never_proved(seed=0)


def test_without_its_violation_such_a_system_is_proved():
    system, _ = planted(0, is_planted=False)
    assert prove(system, 3000).is_proved
