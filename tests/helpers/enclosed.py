"""Holds a derived robust model's enclosures against trajectories under the worst errors."""

import numpy as np

from barrierbench.envs import make_system
from barrierbench.envs.adapters.plant import Plant
from barrierbench.envs.safe_sets.enclosure.choosing import robust_model_of

COUNT = 200


def under_backup(model, rows, steps, rng):
    """True states and pending controls, with every error at a bound, held or flipping."""
    system, bounds, size = model.system, model.bounds, model.system.state_size
    plant = Plant(system, list(bounds.parameters), len(rows))
    for row in range(len(rows)):
        plant.set_errors(
            row, rng.choice([-1, 1], len(bounds.parameters)) * [*bounds.parameters.values()]
        )
    signs, rates = (
        rng.choice([-1, 1], (2, len(rows), size)),
        rng.choice([0, 0.05, 0.5], (len(rows), 1)),
    )
    for _ in range(steps + 1):
        yield rows
        signs = np.where(rng.random(signs.shape) < rates, -signs, signs)
        states, pending = model.split(rows)
        chosen = model.backup(states + signs[0] * bounds.noise, pending)
        queue = np.concatenate([pending, chosen[:, None]], axis=1)
        moved = plant.step(states.copy(), queue[:, 0].copy()) + signs[1] * bounds.disturbance
        rows = np.hstack([moved, queue[:, 1:].reshape(len(rows), -1)])


def assert_trajectories_are_enclosed(name, seed):
    rng = np.random.default_rng(seed)
    model = robust_model_of(make_system(name, uncertainty="standard"))
    centre = model.start(rng)
    columns = [model.loop.row.index(coordinate) for coordinate in model.loop.coordinates]
    centre += rng.normal(0, 0.1, len(centre))
    radii = rng.uniform(0, 0.03, len(centre))
    hulls = model.hulls(np.array([centre - radii, centre + radii])[:, columns], 100)
    assert np.isfinite(hulls).all()
    rows = centre + radii * rng.choice([-1, 1], (COUNT, len(centre)))
    for (low, high), found in zip(hulls, under_backup(model, rows, 100, rng), strict=True):
        assert ((low <= found[:, columns]) & (found[:, columns] <= high)).all()
