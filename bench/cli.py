"""The command line. Each command imports what it needs, so that `--help` is quick."""

import functools
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Barrier function overrides and safe reinforcement learning baselines.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of `run`.")]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Set a value. Repeatable.")
]
TrackingUri = Annotated[
    str | None,
    typer.Option(
        metavar="URI", help="MLflow store. Default: MLFLOW_TRACKING_URI, or the folder's."
    ),
]


@app.command()
def run(
    experiment: Annotated[
        str, typer.Argument(help="quick, paper, timing, beyond, or a YAML file.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Output folder. Default: runs/EXPERIMENT.")
    ] = None,
    assignments: Assignments = None,
    address: Annotated[
        str | None,
        typer.Option(metavar="RAY", help="Ray cluster. Default: RAY_ADDRESS, or an embedded Ray."),
    ] = None,
    tracking_uri: TrackingUri = None,
    storage: Annotated[
        str | None, typer.Option(metavar="URI", help="Where checkpoints go. Default: the folder.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list the trials.")] = False,
    accept_code: Annotated[
        bool,
        typer.Option("--accept-code-changes", help="Go on although your modules have changed."),
    ] = False,
) -> None:
    """Train an experiment's trials, or go on with them, and write the report."""
    from ..experiments.expansion import load_experiment

    loaded = load_experiment(experiment, assignments or ())
    folder = out.expanduser() if out else Path("runs", loaded.name)

    from .commands import run as running

    if dry_run:
        running.dry_run(loaded, folder, tracking_uri, accept_code)
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        succeeded = running.run(loaded, folder, address, tracking_uri, storage, accept_code)
    except KeyboardInterrupt:
        print("Interrupted. The same command continues.", file=sys.stderr)
        raise typer.Exit(130) from None
    raise typer.Exit(0 if succeeded else 1)


@app.command()
def report(folder: Folder, tracking_uri: TrackingUri = None) -> None:
    """Rebuild the tables, figures and index.html, without training."""
    from .commands.report import report

    report(folder, tracking_uri)


@app.command()
def ui(folder: Folder, port: Annotated[int, typer.Option(min=1, max=65535)] = 5000) -> None:
    """Serve MLflow's UI for a folder, on loopback."""
    from .commands.ui import serve

    serve(folder, port)


@app.command()
def verify(
    system: Annotated[str, typer.Argument(help="A built-in system, or module:attribute.")],
    assignments: Assignments = None,
    states: Annotated[int, typer.Option(min=1, help="How many safe states to try.")] = 200_000,
    episodes: Annotated[int, typer.Option(min=0, help="How many adversarial episodes.")] = 32,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    state: Annotated[
        str | None, typer.Option(metavar="X,Y,...", help="Replay one state instead.")
    ] = None,
) -> None:
    """Try to falsify a system's barrier. Exit status 1 means a counterexample."""
    from .commands.verify import verify

    raise typer.Exit(0 if verify(system, assignments or [], states, episodes, seed, state) else 1)


@app.command()
def play(
    folder: Folder,
    env: Annotated[str, typer.Option(help="The environment's label.")],
    algorithm: Annotated[str, typer.Option(help="The algorithm's label.")],
    seed: Annotated[int, typer.Option(help="The seed that it was trained with.")] = 0,
    episodes: Annotated[int, typer.Option(min=1, max=10_000)] = 20,
    override: Annotated[bool, typer.Option(help="Keep the override and USL's correction.")] = True,
    sample: Annotated[bool, typer.Option(help="Draw actions, as in training.")] = False,
    gif: Annotated[Path | None, typer.Option(help="Save the first episode as a GIF.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Save its trajectory as PNG or PDF.")] = None,
) -> None:
    """Evaluate a trained policy on fresh episodes."""
    from .commands.play import play
    from .policy import load_trained

    play(load_trained(folder, env, algorithm, seed), episodes, override, sample, gif, plot)


@app.command()
def speed(
    rounds: Annotated[int, typer.Option(min=1, help="Timed epochs for each median.")] = 25,
    steps: Annotated[int, typer.Option(min=300, help="Steps in an epoch.")] = 30_000,
    memory_epochs: Annotated[int, typer.Option(min=10, help="Length of the memory run.")] = 200,
) -> None:
    """Time every algorithm beside sb3-contrib's TRPO and RLlib's stock runner."""
    from .commands.speed import benchmark

    benchmark(rounds, steps, memory_epochs)


def _show_warning(usual: Any, said: set[str], message: Any, *details: Any) -> None:
    from ..envs.inputs import Caution

    if not isinstance(message, Caution):
        usual(message, *details)
    elif str(message) not in said:
        said.add(str(message))
        print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    # Before NumPy loads: idle BLAS threads would spin on the cores that the trials need.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_warning, warnings.showwarning, set())
            app()
    except Exception as error:
        from ..envs.inputs import InputError

        if not isinstance(error, InputError | OSError):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
