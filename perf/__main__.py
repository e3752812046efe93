"""What `make speed` and `make scale` run. It needs a checkout, and is not in the wheel."""

from typing import Annotated

import typer

from barrierbench.bench.cli import run_app

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.command()
def speed(
    rounds: Annotated[int, typer.Option(min=1, help="Timed epochs for each median.")] = 25,
    steps: Annotated[int, typer.Option(min=300, help="Steps in an epoch.")] = 30_000,
    memory_epochs: Annotated[int, typer.Option(min=10, help="Length of the memory run.")] = 200,
    only: Annotated[
        list[str] | None, typer.Option(metavar="PART", help="Run only this part. Repeatable.")
    ] = None,
) -> None:
    """Time every algorithm and override, beside other libraries."""
    from .speed import benchmark

    benchmark(rounds, steps, memory_epochs, only or [])


@app.command()
def scale(
    trials: Annotated[int, typer.Option(min=0, help="The larger of two runs, ten to one.")] = 800,
    at_once: Annotated[int, typer.Option(min=0, help="Trials whose reports to simulate.")] = 200,
    seconds: Annotated[float, typer.Option(min=1, help="How long to simulate them.")] = 40,
    tracking_uri: Annotated[
        str | None, typer.Option(metavar="URI", help="A store to try. It keeps the runs.")
    ] = None,
) -> None:
    """Measure the driver's CPU, memory and MLflow lag with many trials."""
    from .scale import benchmark

    benchmark(trials, at_once, seconds, tracking_uri)


run_app(app)
