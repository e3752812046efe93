"""The command line. Each command imports what it needs, so that `--help` is quick."""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..common.environment import FIXED_HASH_SEED
from .commands.errors import reporting_errors

if TYPE_CHECKING:
    from ..experiments.trials import Experiment
    from .records.request import Request

app = typer.Typer(
    help="Barrier function overrides and safe reinforcement learning baselines.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_EMBEDDED = "", "local"
"""The addresses that stand for a Ray of our own."""
_COMMANDS_THAT_PLAY = "play", "stress"
"""They step a task in the command's own process, and not in Ray's workers."""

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
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Output folder. Default: runs/EXPERIMENT.")
]
Address = Annotated[
    str | None,
    typer.Option(
        metavar="RAY", help="http://HEAD:8265 or HEAD:6379. Default: RAY_ADDRESS, or embedded."
    ),
]
NewStorage = Annotated[
    str | None, typer.Option(metavar="URI", help="Where checkpoints go. Default: the folder.")
]
AcceptCode = Annotated[
    bool, typer.Option("--accept-code-changes", help="Go on although your modules have changed.")
]
Env = Annotated[str, typer.Option(help="The environment's label.")]
Algorithm = Annotated[str, typer.Option(help="The algorithm's label.")]
Seed = Annotated[int, typer.Option(help="The seed that it was trained with.")]
Storage = Annotated[
    str | None, typer.Option(metavar="URI", help="The checkpoints' storage, to add its keys.")
]


def _say_version(is_asked: bool) -> None:
    if is_asked:
        from .records.provenance import code_version

        typer.echo("barrierbench {version}, commit {commit}".format(**code_version()))
        raise typer.Exit


@app.callback()
def _before_a_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_say_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Declares the one option that belongs to no command."""


@app.command()
def run(
    context: typer.Context,
    experiment: Annotated[
        str, typer.Argument(help="A YAML file, or a bundled one such as quick or paper.")
    ],
    out: Out = None,
    assignments: Assignments = None,
    address: Address = None,
    tracking_uri: TrackingUri = None,
    storage: NewStorage = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list the trials.")] = False,
    accept_code: AcceptCode = False,
    retrain: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL", help="Train this algorithm's trials again. Repeatable."),
    ] = None,
) -> None:
    """Train an experiment's trials, or go on with them, and write the report."""
    from .run.precompile import compiling_networks, compiling_override

    address = address or os.environ.get("RAY_ADDRESS", "")
    trains_here = not dry_run and address in _EMBEDDED
    # Kernels compile in other processes, while this one loads its libraries and starts Ray.
    if trains_here:
        context.with_resource(compiling_networks())

    from ..experiments.expansion import load_experiment

    loaded = load_experiment(experiment, assignments or ())
    folder = out.expanduser() if out else Path("runs", loaded.name)
    if trains_here:
        context.with_resource(compiling_override(loaded.trials))

    from ..common.inputs import as_typed
    from .records.request import Request
    from .records.scaling import with_stored_scaling

    labels = list(dict.fromkeys(map(as_typed, retrain or ())))
    loaded = with_stored_scaling(loaded, folder, labels)
    request = Request(loaded, folder, tracking_uri, storage, accept_code, labels)
    if dry_run:
        from .commands.dry_run import dry_run as list_trials

        list_trials(request, trains_here=address in _EMBEDDED)
        return
    with _interruptible():
        raise typer.Exit(_train(request, address))


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Ends the command with one line on Ctrl-C, and on a scheduler's SIGTERM alike."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted. The same command continues.", file=sys.stderr)
        raise typer.Exit(130) from None


def _train(request: "Request", address: str, quiet: bool = False) -> int:
    """Trains in a job if the address is a job server's, and else here. Returns the status."""
    if address.lower().startswith(("http://", "https://")):
        from .commands.submit import submit

        return submit(request, address, quiet)
    from .commands.run import run as run_here

    return 0 if run_here(request, address, quiet=quiet) else 1


@app.command()
def tune(
    experiment: Annotated[str, typer.Argument(help="A YAML file with ranges, and a tune section.")],
    out: Out = None,
    address: Address = None,
    tracking_uri: TrackingUri = None,
    storage: NewStorage = None,
    accept_code: AcceptCode = False,
) -> None:
    """Search each algorithm's ranges under its cost limit, and write best.yaml."""
    from ..common.inputs import InputError
    from ..experiments.tuning.search import Search
    from .cluster.capacity import require_memory
    from .commands.tune import tune
    from .records.refusals import Conflict
    from .records.request import Request
    from .records.scaling import search_with_stored_scaling

    search = Search.load(experiment)
    folder = out.expanduser() if out else Path("runs", search.title)
    search = search_with_stored_scaling(search, folder)
    address = address or os.environ.get("RAY_ADDRESS", "")
    if address in _EMBEDDED:
        require_memory(search.extremes)

    def train(candidates: "Experiment") -> None:
        request = Request(candidates, folder, tracking_uri, storage, accept_code)
        try:
            status = _train(request, address, quiet=True)
        except Conflict as conflict:
            raise InputError(conflict.without_flags_of_run) from None
        # With 1, some candidate has failed, and it then ranks last.
        if status > 1:
            raise typer.Exit(status)

    with _interruptible():
        raise typer.Exit(tune(search, folder, train))


@app.command()
def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="Output folders of `run`.")
    ],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the report goes.")],
) -> None:
    """Write one report over several folders, and say where they differ."""
    from .commands.compare import compare

    compare([folder.expanduser() for folder in folders], out.expanduser())


@app.command()
def report(folder: Folder, tracking_uri: TrackingUri = None) -> None:
    """Rebuild the tables, figures and index.html, without training."""
    from .commands.report import report

    report(folder, tracking_uri)


@app.command()
def ui(
    folder: Folder,
    port: Annotated[int, typer.Option(min=1, max=65535)] = 5000,
    tracking_uri: TrackingUri = None,
) -> None:
    """Serve MLflow's UI for a folder, on loopback."""
    from .commands.ui import serve

    serve(folder, port, tracking_uri)


@app.command()
def verify(
    system: Annotated[
        str, typer.Argument(help="A built-in system, module:attribute, or a simulator's name.")
    ],
    assignments: Assignments = None,
    states: Annotated[int, typer.Option(min=1, help="How many safe states to try.")] = 200_000,
    episodes: Annotated[int, typer.Option(min=0, help="How many adversarial episodes.")] = 32,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    state: Annotated[
        str | None, typer.Option(metavar="X,Y,...", help="Replay one state instead.")
    ] = None,
    error_scale: Annotated[
        float, typer.Option(min=0, max=1000, help="The true errors over the declared ones.")
    ] = 1.0,
) -> None:
    """Try to falsify a system's barrier. Exit status 1 means a counterexample."""
    from .commands.verify import verify

    survived = verify(system, assignments or [], states, episodes, seed, state, error_scale)
    raise typer.Exit(0 if survived else 1)


@app.command()
def prove(
    system: Annotated[str, typer.Argument(help="A built-in system, or module:attribute.")],
    assignments: Assignments = None,
    seconds: Annotated[float, typer.Option(min=0, max=1e6, help="When to give up.")] = 600,
    smt: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write the obligations as SMT-LIB.")
    ] = None,
) -> None:
    """Prove a compiled system's barrier. Exit status 1 means refuted, and 3 undecided."""
    from .commands.prove import prove

    raise typer.Exit(prove(system, assignments or [], seconds, smt))


@app.command()
def play(
    folder: Folder,
    env: Env,
    algorithm: Algorithm,
    seed: Seed = 0,
    episodes: Annotated[int, typer.Option(min=1, max=10_000)] = 20,
    override: Annotated[bool, typer.Option(help="Keep the override and USL's correction.")] = True,
    sample: Annotated[bool, typer.Option(help="Draw actions, as in training.")] = False,
    gif: Annotated[Path | None, typer.Option(help="Save the first episode as a GIF.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Save its trajectory as PNG or PDF.")] = None,
    assignments: Assignments = None,
    storage: Storage = None,
) -> None:
    """Evaluate a trained policy on fresh episodes. --set changes the environment's parameters."""
    from .commands.play import parameters_in, play
    from .policy import load_trained

    changed = parameters_in(assignments or [])
    trained = load_trained(folder, env, algorithm, seed, storage, changed)
    play(trained, episodes, override, sample, gif, plot, changed)


@app.command()
def stress(
    folder: Folder,
    episodes: Annotated[int, typer.Option(min=2, max=10_000, help="For each size.")] = 20,
    storage: Storage = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Play a folder's policies under rising errors, and add that to its report."""
    from .commands.stress import stress

    stress(folder, episodes, storage, tracking_uri)


@app.command()
def export(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="The output folder of `run`.")
    ] = None,
    env: Annotated[str | None, typer.Option(help="The environment's label.")] = None,
    algorithm: Annotated[str | None, typer.Option(help="The algorithm's label.")] = None,
    seed: Annotated[int | None, typer.Option(help="The trial's seed. Default: 0.")] = None,
    onnx: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the policy alone, as ONNX.")
    ] = None,
    without_override: Annotated[
        bool,
        typer.Option("--without-override", help="For --onnx: leave out the policy's override."),
    ] = False,
    c: Annotated[
        Path | None, typer.Option("--c", metavar="FOLDER", help="Write it with its override, as C.")
    ] = None,
    override: Annotated[
        str | None, typer.Option(help="For --c. Default: the one that it was trained behind.")
    ] = None,
    prefix: Annotated[str | None, typer.Option(help="Of the names in C. Default: bb.")] = None,
    system: Annotated[
        str | None, typer.Option(help="In place of DIR: write only an override for this system.")
    ] = None,
    assignments: Assignments = None,
    storage: Storage = None,
) -> None:
    """Write a trained policy with its override as C, or without it as ONNX."""
    from .commands import export as command

    trial = command.TrialFlags(folder, env, algorithm, seed, storage)
    of_c = command.CFlags(c, override, prefix, system, assignments)
    command.export(trial, onnx, without_override, of_c)


@app.command(hidden=True)
def publish(folder: Folder, target: Path) -> None:
    """For this project's own results/."""
    from .commands.publish import publish

    publish(folder, target)


def main() -> None:
    """Runs the `barrierbench` command."""
    arguments = sys.argv[1:]
    # A program that calls this with arguments of its own must not be started a second time.
    is_whole_program = sys.orig_argv[2:] == arguments
    if is_whole_program and arguments and arguments[0] in _COMMANDS_THAT_PLAY:
        _restart_with_fixed_hash_seed()
    run_app(app)


def _restart_with_fixed_hash_seed() -> None:
    """Gives this process the workers' hash seed, which Python reads only as it starts."""
    variables = os.environ | FIXED_HASH_SEED
    if variables != os.environ:
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], variables)


def run_app(commands: typer.Typer) -> None:
    """Prepares this process, and runs the one of these commands that its arguments name."""
    # Before NumPy loads: idle BLAS threads would spin on the cores that the trials need.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # At the default of 700, a quarter of the time to load the libraries goes to collecting.
    gc.set_threshold(50_000)
    # At exit Python would collect all that the libraries made, a tenth of a short run's time.
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with reporting_errors():
        commands()
