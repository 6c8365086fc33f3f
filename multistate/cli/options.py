"""The arguments that commands share, and how they are read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from multistate.errors import ModelError, listing, nearest

if TYPE_CHECKING:
    from multistate.model.model import Model

Source = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or a bundled name.")]
Engine = Annotated[str | None, typer.Option(help="The engine to run on.")]
Size = Annotated[str | None, typer.Option(metavar="N", help="People at time 0, such as 1e6.")]
Replicates = Annotated[int | None, typer.Option(help="Independent repeats.")]
Seed = Annotated[int | None, typer.Option(help="Fixes every random number.")]
Until = Annotated[str | None, typer.Option(help='The length of the run, such as 30 or "90 days".')]
Step = Annotated[str | None, typer.Option(help='The step of a fixed-step engine: "1 week".')]
Times = Annotated[str | None, typer.Option(help="Output times, separated by commas.")]
Counting = Annotated[str | None, typer.Option(help="trapezoid, start, end, simpson or points.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter.")
]
Strategies = Annotated[list[str] | None, typer.Option(help="Run this strategy; may be repeated.")]
Groups = Annotated[int | None, typer.Option(help="Representatives of people in compartments.")]
Bins = Annotated[int | None, typer.Option(help="Bins for the starts of clocks in compartments.")]
Workers = Annotated[int | None, typer.Option(help="Threads to use. The default is every core.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="A folder to write results to.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")]
Resume = Annotated[bool, typer.Option("--resume", help="Finish an interrupted job in DIR.")]
Mpi = Annotated[bool, typer.Option("--mpi", help="Share the work among the launcher's ranks.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


def open_model(source: str) -> "Model":
    """The model in a file, or else the bundled one of that name."""
    from multistate.model.model import bundled_names, example, load

    names = bundled_names()
    if source in names and not Path(source).is_file():
        return example(source)
    if len(source) < 200 and not Path(source).exists():
        match = nearest(source, names)
        hint = f"Did you mean {match!r}?" if match else f"The bundled ones are {listing(names)}."
        raise ModelError(f"There is no such file, and no such bundled model. {hint}", file=source)
    return load(source)


def number(text: str, key: str) -> float:
    """A number typed on the command line."""
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{text!r} is not a number. Write one like 0.5 or 1e6.", key=key) from None


def people(text: str | None) -> int | None:
    """A population size."""
    if text is None:
        return None
    if not (value := number(text, "--size")).is_integer():
        raise ModelError(f"This should be a whole number, not {text!r}.", key="--size")
    return int(value)


def listed(text: str | None) -> list[str] | None:
    """Items separated by commas."""
    return None if text is None else [item.strip() for item in text.split(",")]


def parameters(changes: list[str] | None) -> dict[str, float]:
    """The values given with --set."""
    values = {}
    for change in changes or ():
        name, equals, value = change.partition("=")
        if not equals:
            raise ModelError(f"Write NAME=VALUE, not {change!r}.", key="--set")
        values[name.strip()] = number(value, f"--set {name}")
    return values
