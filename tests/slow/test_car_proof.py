import pytest


def test_the_car_is_proved(cli):
    status, output = cli("prove", "car", "--seconds", 3000)
    assert status == 0, output
    assert "0 <= speed" in output, output


@pytest.mark.parametrize(
    "arguments",
    [
        ["car", "--set=max_acceleration=2.85"],
        ["car", "--set=lead_acceleration=2.8"],
        *([f"barriers:Car{fault}"] for fault in ("WrongSign", "DroppedTerm", "Band", "Reversing")),
    ],
    ids=lambda arguments: arguments[-1],
)
def test_a_broken_car_is_refuted(cli, arguments):
    status, output = cli("prove", *arguments, "--seconds", 3000)
    assert status == 1, output
    assert cli(*output.splitlines()[-1].split()[1:])[0] == 1
