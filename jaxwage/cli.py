"""The command line: run a study, summarise a folder, or tend the store of compiled programs."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from jaxwage import montecarlo
from jaxwage.errors import InputError, JaxwageError, check_choice, suggest
from jaxwage.montecarlo.factories import (
    Factory,
    blaming,
    build,
    list_studies,
    literal,
    read_settings,
    rebuild,
)
from jaxwage.montecarlo.files import write_atomically
from jaxwage.montecarlo.keys import PRECISIONS, computing_in
from jaxwage.montecarlo.loading import count_unwritten, open_sweep
from jaxwage.montecarlo.manifest import Manifest, read_manifest
from jaxwage.montecarlo.performance import check_truth
from jaxwage.montecarlo.script import study_from
from jaxwage.montecarlo.versions import library_version
from jaxwage.programs import store
from jaxwage.reports.tables import csv_table

app = typer.Typer(
    help="Monte Carlo studies of wage econometrics, in JAX.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


Replications = Annotated[int | None, _option("For each cell; by default the study's number.", "N")]
Out = Annotated[Path | None, _option("Store the results here; run again to resume.", "DIR")]
Seed = Annotated[int, _option("The seed of all random numbers.", "N")]
Precision = Annotated[str, _option("float64, or float32 for a GPU.", "NAME")]
Memory = Annotated[str | None, _option("The budget for work in progress, as in 500MB.", "SIZE")]
Threads = Annotated[int | None, _option("By default one for each core, or two for a GPU.", "N")]
Shard = Annotated[str | None, _option("Compute only share I of N; needs --out.", "I/N")]
Scheduler = Annotated[str | None, _option("Compute on this Dask cluster.", "ADDRESS")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress bar.")]
Repeatable = Annotated[bool, typer.Option(help="Keep the last digits of a GPU in every run.")]
Truth = Annotated[
    str | None, _option("Report bias, coverage and so on about this number or column.", "VALUE")
]
Settings = Annotated[
    list[str] | None, _option("Change an option, as in draws=499.", "OPTION=VALUE", "--set")
]


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    if version:
        print(f"jaxwage {library_version('jaxwage')} (jax {library_version('jax')})")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


@app.command()
def run(
    file: Annotated[Path, typer.Argument(help="A Python file that defines `study`.")],
    replications: Replications = None,
    out: Out = None,
    seed: Seed = 0,
    truth: Truth = None,
    precision: Precision = "float64",
    memory: Memory = None,
    threads: Threads = None,
    shard: Shard = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    repeatable: Repeatable = True,
) -> None:
    """Run a study of your own, and print its table."""
    options = {"seed": seed, "memory": memory, "threads": threads, "shard": shard}
    options["repeatable"] = repeatable
    with _session(precision), study_from(file) as own:
        if truth is not None:
            check_truth(own, literal(truth), precision)
        sweep = _run(own, replications, out, precision, scheduler, quiet, options)
        if sweep.complete:
            figure = out / f"{file.stem}.png" if out and own.plot else None
            _report(sweep, truth, out and out / f"{file.stem}.csv", figure)


@app.command()
def study(
    name: Annotated[str | None, typer.Argument(help="Leave out to list the studies.")] = None,
    replications: Replications = None,
    out: Out = None,
    seed: Seed = 0,
    settings: Settings = None,
    precision: Precision = "float64",
    memory: Memory = None,
    threads: Threads = None,
    shard: Shard = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
    repeatable: Repeatable = True,
) -> None:
    """Run a ready-made study, or list them.

    Prints the study's table, and writes NAME.csv and NAME.png into --out, or else here.
    """
    catalogue = _catalogue()
    if name is None:
        print(list_studies(catalogue))
        return
    if name not in catalogue:
        raise InputError(f"There is no study {name!r}. {suggest(name, catalogue)}")
    options = {"seed": seed, "memory": memory, "threads": threads, "shard": shard}
    options["repeatable"] = repeatable
    with _session(precision):
        given = read_settings(catalogue[name], settings or [])
        with blaming(name, given):  # A bad option may only show when the study is traced.
            chosen = build(name, catalogue[name], given)
            sweep = _run(chosen, replications, out, precision, scheduler, quiet, options)
        if sweep.complete:
            folder = out or Path()
            _report(sweep, None, folder / f"{name}.csv", folder / f"{name}.png")


@app.command()
def summarize(
    folder: Annotated[Path, typer.Argument(help="A folder that was given as --out.")],
    truth: Truth = None,
    file: Annotated[
        Path | None, _option("Use the summary of the study in this file.", "FILE", "--study")
    ] = None,
    csv: Annotated[Path | None, _option("Write the table here.", "FILE")] = None,
    png: Annotated[Path | None, _option("Write the figure here.", "FILE")] = None,
) -> None:
    """Print the table of a stored sweep, and what it still lacks."""
    manifest = read_manifest(folder.expanduser())
    with _session(manifest.precision), ExitStack() as stack:
        if file:
            sweep = open_sweep(folder, stack.enter_context(study_from(file)))
        else:
            sweep = _load_ready_made(folder, manifest) or open_sweep(folder, None)
        if not sweep.complete:
            print(f"Still missing:\n{sweep.missing().to_string(index=False, max_rows=40)}\n")
        _report(sweep, truth, csv, png)


app.command("summarise", hidden=True)(summarize)


@app.command()
def warm(
    families: Annotated[
        list[str] | None, typer.Argument(help="Such as hazard; by default all.", metavar="FAMILY")
    ] = None,
) -> None:
    """Compile the usual programs ahead, so that a notebook need not wait for them."""
    from jaxwage.warming import warm_up

    warm_up(families or [], say=print)


@app.command()
def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Remove every program.")] = False,
) -> None:
    """Show the store of compiled programs, or clear it."""
    if clear:
        store.clear()
    print(store.describe())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "replace":
        sys.stdout.reconfigure(errors="replace")  # A console may lack the characters of a label.
    try:
        with _stopping_on_sigterm(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            command = typer.main.get_command(app)
            code = command.main(arguments, prog_name="jaxwage", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        # typer does not export the class of its usage errors.
        usage = getattr(error, "format_message", None)
        if os.environ.get("JAXWAGE_TRACEBACK") or not (usage or isinstance(error, JaxwageError)):
            raise
        _say(f"error: {usage().rstrip('.')}. See --help." if usage else f"error: {error}")
        return 2 if usage else 1
    if code == 130:
        _say("stopped. With --out, the same command goes on from here.")
    return code or 0


def _say(message: str) -> None:
    print("jaxwage:", " ".join(message.split()), file=sys.stderr)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """A scheduler ends a job with SIGTERM; tidy up as after Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _session(precision: str) -> Iterator[None]:
    check_choice("--precision", precision, PRECISIONS)
    with computing_in(precision):
        yield


def _catalogue() -> Mapping[str, Factory]:
    """Imported late, so that `run` and `--help` do not wait for every family of estimators."""
    from jaxwage.studies import CATALOGUE

    return CATALOGUE


def _load_ready_made(folder: Path, manifest: Manifest) -> montecarlo.Sweep | None:
    """A folder with the table and figure of its ready-made study, if it has one that fits."""
    if manifest.name is None or (factory := _catalogue().get(manifest.name)) is None:
        return None
    try:
        made = rebuild(manifest, factory)
        sweep = open_sweep(folder, made, check=False)
        sweep.tidy()
    except (JaxwageError, LookupError, TypeError, ValueError):
        _say(f"warning: {manifest.name} has other options here. Showing plain means; try --study.")
        return None
    return sweep


def _run(
    chosen: montecarlo.Study,
    replications: int | None,
    out: Path | None,
    precision: str,
    scheduler: str | None,
    quiet: bool,
    options: dict[str, Any],
) -> montecarlo.Sweep:
    if replications is None and chosen.replications is None:
        raise InputError("The study has no default number of replications. Give --replications N.")
    with ExitStack() as stack:
        client = stack.enter_context(_connect(scheduler)) if scheduler else None
        options = options | {"out": out, "precision": precision, "progress": not quiet}
        sweep = montecarlo.run(chosen, replications, client=client, **options)
    if out and not sweep.complete:  # Other shards may have finished in the meantime.
        sweep = open_sweep(out, chosen, check=False, remarks=sweep._remarks)
    if not sweep.complete:
        left = count_unwritten(sweep) or sweep.missing()["missing"].sum()
        print(f"Shard {options['shard']} is done; {left:,} replications are still missing.")
        print(f"When all shards are done: jaxwage summarize {out}")
    return sweep


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'jaxwage[cluster]'.") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}.") from error


def _report(sweep: montecarlo.Sweep, truth: str | None, csv: Path | None, png: Path | None) -> None:
    table: pd.DataFrame = sweep.tidy() if truth is None else sweep.performance(literal(truth))
    shown = table.to_string(index=False, float_format=lambda value: f"{value:.4g}")
    try:
        print(sweep.title, "", shown, "", *sweep.notes, sep="\n")
    finally:
        if csv is not None:
            _write(csv, csv_table(table))
    if png is not None:
        import matplotlib

        matplotlib.use("agg")  # A compute node has no display.
        import matplotlib.pyplot as plt

        drawn, image = sweep.plot(), io.BytesIO()
        figure = getattr(drawn, "figure", None) or plt.gcf()  # A study may return several axes.
        figure.savefig(image, format="png", dpi=150, bbox_inches="tight")
        plt.close(figure)
        _write(png, image.getvalue())


def _write(path: Path, data: bytes) -> None:
    write_atomically(path.expanduser().absolute(), data)
    print(f"Wrote {path}")
