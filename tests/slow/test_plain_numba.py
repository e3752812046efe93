"""With a Numba whose internals we do not know, kernels take the plain route."""

import subprocess
import sys

import pytest

PROGRAM = """
import numba, numpy as np
{change}
from barrierbench.algos.overrides import make_override
from barrierbench.envs import make_system

override = make_override("bf-lag", make_system("double-integrator"))
states, nominal = np.array([[0.7, -1.0], [9.3, 1.0]]), np.array([[-1.0], [1.0]])
print(override.learn(states, nominal), override(states, nominal).tolist())
"""


def run(change):
    command = [sys.executable, "-c", PROGRAM.format(change=change)]
    return subprocess.run(command, capture_output=True, text=True, check=True)


@pytest.mark.parametrize(
    "change",
    [
        "numba.version_info = numba.version_info._replace(short=(9, 0))",
        "import numba.core.codegen as c, types, sys; "
        "sys.modules[c.__name__] = numba.core.codegen = types.ModuleType('changed')",
    ],
)
def test_an_untested_numba_gives_a_warning_and_the_same_decisions(change):
    plain = run(change)
    assert plain.stderr.count("keeps no compiled code") == 1
    assert plain.stdout.partition("[[")[2] == run("").stdout.partition("[[")[2] != ""
