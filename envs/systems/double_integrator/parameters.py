"""The double integrator's parameters."""

from ...compiled.parameters import Parameters, quantity


class DoubleIntegratorParameters(Parameters):
    horizon: int = quantity(100, "", "steps", "episode length limit", ge=1)
    mass: float = quantity(1.0, "", "", "mass, relative to the one that a_max is for", gt=0)
    max_acceleration: float = quantity(1.0, "a_max", "m/s²", "actuator limit", gt=0)
    evasive_acceleration: float = quantity(0.99, "ã", "m/s²", "evasive braking", gt=0)
    low_wall: float = quantity(0.0, "p_min", "m", "lower wall", ge=-1e6)
    high_wall: float = quantity(10.0, "p_max", "m", "upper wall", ge=-1e6)
    max_start_speed: float = quantity(2.0, "", "m/s", "largest speed at the start", gt=0)
