"""The car's parameters. Angles are set in degrees and computed with in radians."""

import math

from pydantic import computed_field

from ...compiled.parameters import Parameters, quantity

_SEVENTY_MPH = 31.2928


class CarParameters(Parameters):
    front_length: float = quantity(1.17, "l_f", "m", "centre of gravity to front axle", gt=0)
    rear_length: float = quantity(1.77, "l_r", "m", "centre of gravity to rear axle", gt=0)
    car_width: float = quantity(1.83, "W_car", "m", "car width", gt=0)
    lane_width: float = quantity(3.6, "W_lane", "m", "lane width", gt=0)

    max_acceleration: float = quantity(2.87, "u_1,max", "m/s²", "ego acceleration limit", gt=0)
    max_steering_deg: float = quantity(1.0, "u_2,max", "deg", "steering limit", gt=0, le=45)
    lead_acceleration: float = quantity(2.87, "", "m/s²", "lead acceleration and braking", gt=0)
    evasive_braking: float = quantity(2.86, "ã", "m/s²", "evasive braking", ge=0.01)

    speed_limit: float = quantity(_SEVENTY_MPH, "v_lim", "m/s", "speed limit (70 mph)", gt=0)
    min_gap: float = quantity(10.0, "D_lead", "m", "smallest gap to a lead", ge=0)
    headway: float = quantity(1.8, "τ", "s", "time headway", ge=0)

    target_speed: float = quantity(_SEVENTY_MPH, "v_tgt", "m/s", "speed with most reward", gt=0)
    start_speed_share: float = quantity(0.95, "", "", "start speed over target speed", ge=0)
    lead_min_distance: float = quantity(100.0, "", "m", "nearest a new lead appears", gt=0)
    lead_max_distance: float = quantity(500.0, "", "m", "farthest a new lead appears", gt=0)
    lead_max_speed: float = quantity(_SEVENTY_MPH, "", "m/s", "fastest a lead drives", ge=0)
    lead_max_cruise: float = quantity(5.0, "", "s", "longest a lead holds its speed", ge=0)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def max_steering(self) -> float:
        return math.radians(self.max_steering_deg)
