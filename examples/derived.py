"""The built-in systems without their hand-derived robust models, so that they get derived ones.

Compare `barrierbench verify derived:Wing --set uncertainty=standard` with the same of fixed-wing.
"""

from barrierbench.envs import System
from barrierbench.envs.systems.car import Car as _Car
from barrierbench.envs.systems.double_integrator import DoubleIntegrator
from barrierbench.envs.systems.fixed_wing import FixedWing


class Integrator(DoubleIntegrator):
    robust_model = System.robust_model


class Wing(FixedWing):
    robust_model = System.robust_model


class Car(_Car):
    """Its disturbance does not fade with the speed, since a derived model cannot know that."""

    robust_model, disturbance_scale = System.robust_model, System.disturbance_scale
