"""Seconds per epoch of the paper's methods, and of their variants."""

import gc
import importlib.util
import itertools

import pandas as pd

from barrierbench.algos.settings import Settings
from barrierbench.bench.terminal import say, show_table
from barrierbench.experiments.expansion import load_experiment

from .turns import EVERY_PASS, WARM_UP, Job, Pairs, epoch_of, has_rivals, seconds_of_each

ENVS = ("fixed-wing", "car")
_METHODS = "trpo", "lag", "fac", "cpo", "usl", "bf-single", "bf-line", "bf-lag", "bf-optimal"
_SLOW_EVERY = 5
"""The slow contenders join one round in this many."""
_EPOCHS_TO_LEARN_RUNNING = 35


def _slow_contenders(env: str, steps: int) -> dict[str, Job]:
    work = {"trpo, ten times the steps": epoch_of(env, "trpo", 10 * steps)}
    if not has_rivals():
        say("Leaving out the other libraries: they need the `speed` extra, sb3-contrib.")
        return work
    from .rivals import sb3_trpo, stock_runner

    settings = Settings(steps_per_epoch=steps)
    work["sb3-contrib TRPO"] = sb3_trpo(env, settings)
    work["RLlib's stock runner"] = stock_runner(env, settings)
    return work


def _time_methods(env: str, rounds: int, steps: int) -> pd.DataFrame:
    """Returns median seconds, and median ratios to the `trpo` of the same round."""
    ours = {name: epoch_of(env, name, steps) for name in _METHODS}
    everyone = ours | _slow_contenders(env, steps)
    # The collection after each job then need not go through all that was built.
    gc.freeze()
    for _ in range(WARM_UP - 1):
        seconds_of_each(ours)
    seconds_of_each(everyone)

    rows = []
    for turn in range(rounds):
        contenders = everyone if turn % _SLOW_EVERY == 0 else ours
        rows.append(seconds_of_each(contenders))
    seconds = pd.DataFrame(rows)
    ratios = seconds.div(seconds["trpo"], axis="index")
    return pd.DataFrame({env: seconds.median(), "× trpo": ratios.median()})


def show_methods(rounds: int, steps: int) -> None:
    table = pd.concat([_time_methods(env, rounds, steps) for env in ENVS], axis="columns")
    title = f"Seconds per epoch of {steps:,} steps, medians of {rounds} rounds"
    show_table(title, ["", *table], table.map("{:.3f}".format).itertuples())
    say(
        f"The tenfold epoch and other libraries join one round in {_SLOW_EVERY}. "
        "The stock runner only samples. USL is past its burn-in."
    )


def _idle(**arguments: int) -> str:
    """Returns the entry of a task whose steps cost next to nothing."""
    return str({"name": f"{__package__}.tasks:barrierbench/Idle-v0"} | arguments)


def _cheetahs() -> tuple[Job, Job]:
    """Returns epochs behind `bf-line` and alone, of a policy that runs past the speed limit."""
    chosen = ["envs=half-cheetah-velocity", "algorithms=[bf-line,trpo]", "seeds=0"]
    behind, alone = (t.config().build_algo() for t in load_experiment("look-ahead", chosen).trials)
    for _ in range(_EPOCHS_TO_LEARN_RUNNING):
        alone.train()
    behind.learner_group.set_state(alone.learner_group.get_state())
    behind.env_runner.module.set_state(alone.env_runner.module.get_state())
    return behind.train, alone.train


def show_variants(rounds: int, steps: int) -> None:
    pairs = Pairs()
    turns = max(1, rounds // 2)
    boat, car = (epoch_of(env, "bf-line", steps) for env in ("boat_compiled:Boat", "car"))
    pairs.compare("bf-line: the compiled boat, and the car", boat, car, turns, WARM_UP)
    behind, alone = (epoch_of("balancing:CartPole", m, steps) for m in ("bf-line", "trpo"))
    pairs.compare("the cart-pole: behind a derived bf-line, and alone", behind, alone, 5, WARM_UP)

    for env in ("boat_compiled:Boat", "quadrotor:Quadrotor", "pendulum:Pendulum"):
        robust = epoch_of(env, "bf-line", steps, uncertainty="standard")
        exact = epoch_of(env, "bf-line", steps, uncertainty="none")
        pairs.compare(f"bf-line on {env}: derived robust, and exact", robust, exact, 3, WARM_UP)

    for env, method in itertools.product(ENVS, ("bf-line", "bf-lag")):
        robust = epoch_of(env, method, steps, uncertainty="standard")
        plain = epoch_of(env, method, steps, uncertainty="standard", robust=False)
        what = f"{method} on the uncertain {env}: robust, and plain"
        pairs.compare(what, robust, plain, turns, WARM_UP)

    for method, values in (("trpo", {}), ("ppo", EVERY_PASS)):
        discrete = epoch_of(_idle(choices=3), method, steps, **values)
        continuous = epoch_of(_idle(), method, steps, **values)
        what = f"{method}: three choices, and a continuous action"
        pairs.compare(what, discrete, continuous, turns)

    ppo = epoch_of(_idle(), "ppo", steps, **EVERY_PASS)
    one = epoch_of(_idle(), "ppo-lag", steps, cost_limit={"c0": 1}, **EVERY_PASS)
    two = epoch_of(_idle(costs=2), "ppo-lag", steps, cost_limit={"c0": 1, "c1": 1}, **EVERY_PASS)
    pairs.compare("ppo-lag with one cost, and ppo", one, ppo, turns)
    pairs.compare("ppo-lag with two costs, and with one", two, one, turns)

    if importlib.util.find_spec("mujoco"):
        pairs.compare("trpo on a running HalfCheetah: behind bf-line, and alone", *_cheetahs(), 2)
    pairs.show()
