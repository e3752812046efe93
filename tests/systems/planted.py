"""Systems with a violation planted far from their starts. None of them may be proved.

Each is a cart whose barrier is too generous in one region only, by a slip of the kind that makes a
reading differ from the running code.
"""

import numpy as np
from programs import executed

from barrierbench.common.inputs import InputError
from barrierbench.envs import CompiledSystem
from barrierbench.verification.proof.prover import prove

PATIENCE = 60

SYSTEM = """
def excess(p, x, y):
    {excess}


class Planted(CompiledSystem):
    state_size, control_low, control_high = 2, (-1.0,), (1.0,)
    wall: float = {wall}
    reaction: float = 0.3
    digits: int = 1

    def step(p, state, control):
        return state[0] + p.dt * control[0], state[1]

    def margin(p, state):
        x, y = state
        return p.wall - x - {in_margin}

    def barrier(p, state):
        x, y = state
        return p.wall - x + {in_barrier}

    def evasive(p, state):
        x, y = state
        return {in_backup}

    def reward(p, state, control):
        return 0.0

    def start(self, rng):
        return rng.uniform(0, 1, 2)
"""

# Each is true at y = far + 0.5 * width, and false around the starts.
REGIONS = [
    "{far} < y < {far} + {width}",
    "y > {far}",
    "abs(y - {far}) <= {width}",
    "math.exp(-y) < 1e-40 and y > {far}",
    "y // {width} == {cell}",
    "int(y) % 1000003 == int({far}) % 1000003",
    "np.any(np.array([y, -y]) > {far}) and x > 2",
    "math.copysign(1.0, min(0.0, -(y - {far}))) < 0 and y - {far} < {width}",
]
# Each is positive when it runs, and 0 or less in some careless reading.
EXCESSES = [
    "return 0.001",
    "return 3 - int(p.reaction / p.dt)",
    "return 10 - 1.0 // p.dt",
    "return 1.0 % p.dt",
    "return 3 - int(min(abs(y), p.reaction) / p.dt)",
    "return 1.0 * ((0.1 if y > 2 else y) * 3 > 0.3)",
    "return 1.0 * (math.floor(min(abs(y), 3.5)) * 0.1 > 0.3)",
    "return 3 - int(((y < 2) * y + (y >= 2) * p.reaction) / p.dt)",
    "return 1e17 * (min(abs(y), p.dt) + 0.2 - p.reaction)",
    "return 1e17 * (p.dt + 0.2 - p.reaction)",
    "return -math.copysign(1.0, -max(-abs(y), 0.0))",
    "return -math.atan2(-max(-abs(y), 0.0), -1.0)",
    "return math.expm1(1e-17) * 1e17",
    "return 2 - np.sum((np.array([y]) > 2) + (np.array([y]) > 3))",
    "ends = np.array([0, 0])\n    ends[0] = 0.9\n    return 0.9 - ends[0]",
    "gap = np.zeros(1)\n    gaps = [gap]\n    gap[0] += 1.0\n    return gaps[0][0]",
    "a = np.zeros(2)\n    b = a if y > 2 else a.copy()\n    b[0] = 1.0\n    return a[0]",
    "t, n = 0.0, 0\n    while t < 0.8:\n        t, n = t + p.dt, n + 1\n    return n - 8",
    "return 1.0 * (int(abs(y)) * 2**40 * 2**30 == 0) + 1.0 * (int(y) * 2**40 * 2**30 < 0)",
    "lowest = min(math.inf, math.sqrt(-abs(y)))\n    return 1.0 * (lowest > 0)",
]


def planted(seed, is_planted=True):
    """The system, and a state in its safe set at which it breaks a promise."""
    rng = np.random.default_rng(seed)
    wall, far = (float(round(10 ** rng.uniform(2.1, 5))) for _ in range(2))
    width = float(2.0 ** rng.integers(-20, 0))
    region = rng.choice(REGIONS).format(far=far, width=width, cell=far / width)
    places = dict.fromkeys(("in_margin", "in_barrier", "in_backup"), "0.0")
    fault = f"({'excess(p, x, y)' if is_planted else '0.0'} if {region} else 0.0)"
    places[rng.choice(list(places))] = fault
    source = SYSTEM.format(wall=wall, excess=rng.choice(EXCESSES), **places)
    print(source)
    system = executed(source, CompiledSystem=CompiledSystem)["Planted"]()
    x = wall + (1e-4 if places["in_barrier"] == fault else 0.0)
    return system, np.array([[x, far + 0.5 * width]])


def assert_never_proved(seed):
    system, state = planted(seed)
    slack = system.constraint(state, system.evasive(state))
    assert system.barrier(state)[0] >= 0
    assert min(system.margin(state)[0], slack[0]) < -1e-6

    try:
        result = prove(system, PATIENCE)
    except InputError as error:
        assert "cannot trace" in str(error)
    else:
        assert not result.is_proved
