"""The fixed wing's parameters. Angles are set in degrees and computed with in radians."""

import math

from pydantic import computed_field

from ...compiled.parameters import Parameters, quantity


class FixedWingParameters(Parameters):
    gravity: float = quantity(9.81, "g", "m/s²", "gravity", gt=0)
    air_density: float = quantity(1.2251, "ρ", "kg/m³", "air density", gt=0)
    weight: float = quantity(68.68, "W", "N", "weight", gt=0)
    wing_area: float = quantity(1.058, "S", "m²", "wing surface area", gt=0)
    parasitic_drag: float = quantity(0.02544, "C_D0", "", "parasitic drag coefficient", ge=0)
    induced_drag: float = quantity(0.059, "k", "", "induced drag coefficient", ge=0)

    max_thrust: float = quantity(20.6, "T_max", "N", "largest thrust", gt=0)
    min_load: float = quantity(-1.0, "n_min", "", "smallest load factor", ge=-1e6)
    max_load: float = quantity(2.5, "n_max", "", "largest load factor", ge=-1e6)
    max_bank_deg: float = quantity(30.0, "μ_max", "deg", "largest bank angle", gt=0, le=180)

    min_speed: float = quantity(15.0, "v_min", "m/s", "lowest safe speed", gt=0)
    max_speed: float = quantity(20.0, "v_max", "m/s", "highest safe speed", gt=0)
    min_pitch_deg: float = quantity(-10.0, "γ_min", "deg", "lowest safe pitch", gt=-90, le=0)
    max_pitch_deg: float = quantity(10.0, "γ_max", "deg", "highest safe pitch", gt=0, lt=90)
    min_altitude: float = quantity(400.0, "z_min", "m", "altitude floor", ge=0)

    start_speed: float = quantity(17.5, "", "m/s", "speed at the start", gt=0)
    start_altitude: float = quantity(500.0, "", "m", "altitude at the start", gt=0)
    waypoints: int = quantity(5, "", "", "waypoints in an episode", ge=1, le=100)
    waypoint_spacing: float = quantity(100.0, "", "m", "x from one waypoint to the next", gt=0)
    waypoint_scatter: float = quantity(25.0, "", "m", "largest y and z change of a leg", ge=0)
    waypoint_timeout: float = quantity(10.0, "", "s", "time allowed for a leg", gt=0)
    progress_reward: float = quantity(0.01, "", "1/m", "reward for closing on a waypoint", ge=0)
    waypoint_radius: float = quantity(25.0, "", "m", "miss that cuts the bonus by e", gt=0)
    distance_scale: float = quantity(50.0, "O", "m", "scale of observed distances", gt=0)
    domain_speed: float = quantity(5.0, "", "m/s", "speed below which the model ends", gt=0)
    domain_pitch_deg: float = quantity(80.0, "", "deg", "pitch past which it ends", gt=0, lt=90)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def min_pitch(self) -> float:
        return math.radians(self.min_pitch_deg)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def max_pitch(self) -> float:
        return math.radians(self.max_pitch_deg)
