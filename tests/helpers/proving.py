"""What `barrierbench prove` must say of a sound system, and of a faulty one."""

import re

from barrierbench.envs.registry import build_system
from barrierbench.verification.proof.prover import prove

PATIENCE = 3000


def assert_proved(cli, name):
    status, output = cli("prove", name, "--seconds", PATIENCE)
    assert status == 0, output
    assert len(re.findall(r" proved +\d+\.\d", output)) == 4, output
    assert "real numbers" in output
    assert "barrier_lambda = 0.5" in output


def assert_refuted_on_the_running_system(cli, name, values):
    options = [f"--set={key}={value}" for key, value in values.items()]
    status, output = cli("prove", name, "--seconds", PATIENCE, *options)
    assert status == 1, output
    replay = output.splitlines()[-1].split()[1:]
    assert replay[0] == "verify"
    status, output = cli(*replay)
    assert status == 1, output
    assert "BROKEN" in output
    # The command's short search finds most of these first, and the solver must find them too.
    assert prove(build_system(name, values), PATIENCE).refuted


def assert_refuted_exactly(cli, name, words):
    status, output = cli("prove", f"barriers:{name}", "--seconds", PATIENCE)
    assert status == 1, output
    assert re.search(words, output), output


def assert_left_undecided(cli, name, seconds, left):
    status, output = cli("prove", name, "--seconds", seconds)
    assert status == 3, output
    assert left in output.splitlines()[-1]
    assert "Proved" not in output
