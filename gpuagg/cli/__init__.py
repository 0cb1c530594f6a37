"""The `gpuagg` command. A command imports what it needs when it runs, so that `--help` is quick."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import gpuagg
from gpuagg.cli.messages import Exit
from gpuagg.cli.repeats import NotingRepeats
from gpuagg.cli.stopping import stopping_promptly
from gpuagg.errors import GpuaggError, GpuaggWarning
from gpuagg.printing import say, show

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

Store = Annotated[
    str, typer.Argument(metavar="STORE", help="A store written by `gpuagg run`: a folder, a zip archive or an address.")
]
StudyName = Annotated[
    str,
    typer.Argument(
        metavar="STUDY",
        help="A TOML file, or a bundled study, such as example1, herds, phases or swarms.",
    ),
]
Backend = Annotated[str, typer.Option(metavar="NAME", help="auto, cupy, cpu or numpy.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Cores or GPUs; by default all.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the study, as in grid.dx=0.002."),
]
TableFile = Annotated[Path | None, typer.Option("-o", "--out", metavar="TABLE", help="A .csv or .tsv file.")]
FigureFile = Annotated[Path | None, typer.Option("--plot", metavar="FIGURE", help="A .png, .pdf or .svg file.")]


def main() -> None:
    app(prog_name="gpuagg")


@contextmanager
def _as_a_command() -> Iterator[None]:
    """Errors and warnings become plain lines on standard error, and exit codes."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", GpuaggWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            yield
        except GpuaggError as error:
            say(f"error: {error}")
            raise typer.Exit(Exit.BAD_INPUT) from None
        except OSError as error:
            say(f"error: {error}.")
            raise typer.Exit(Exit.SOME_FAILED) from None
        except KeyboardInterrupt:
            say("Interrupted.")
            raise typer.Exit(Exit.INTERRUPTED) from None


def _print_version(asked: bool) -> None:
    if asked:
        show(f"gpuagg {gpuagg.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Parameter ensembles of the strongly degenerate aggregation equation."""


@app.command(cls=NotingRepeats)
def new(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The study file to write, such as mine.toml.")],
    bundled: Annotated[
        str | None, typer.Option("--from", metavar="NAME", help="Start from this bundled study, such as herds.")
    ] = None,
) -> None:
    """Write a commented study to edit."""
    with _as_a_command():
        from gpuagg.cli.new import write_study

        write_study(file, bundled)
        say(f"Wrote {file}. Edit it, and then try: gpuagg run {file} -o {file.with_suffix('.zarr')}")


@app.command(cls=NotingRepeats)
def run(
    study: StudyName,
    *,
    out: Annotated[
        str | None, typer.Option("-o", "--out", metavar="STORE", help="A Zarr store: a path or s3://...")
    ] = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the study and estimate its cost.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a gpuagg store.")] = False,
    reuse: Annotated[
        list[str] | None,
        typer.Option(metavar="OLD_STORE", help="Copy this store's members. It may be repeated."),
    ] = None,
    checkpoint: Annotated[float, typer.Option(metavar="SECONDS", help="How much work a kill may lose.")] = 60,
    part: Annotated[
        str | None, typer.Option(metavar="K/N", help="Solve only the K-th of N parts. --reuse joins their stores.")
    ] = None,
) -> None:
    """Solve a study into a store.

    Run again, it solves only the members that the store still lacks.
    """
    with _as_a_command(), stopping_promptly() as interruption:
        from gpuagg.api.running import Means, RunOptions
        from gpuagg.api.study import with_settings
        from gpuagg.cli.running import run_study

        options = RunOptions(
            out=out,
            means=Means(backend, workers, scheduler=scheduler),
            overwrite=overwrite,
            reuse=reuse,
            checkpoint=checkpoint,
            progress=True,
            part=part,
            dry_run=dry_run,
        )
        code = run_study(with_settings(study, overrides), options, interruption)
    raise typer.Exit(code)


@app.command(cls=NotingRepeats)
def info(
    store: Store,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Look for missing files, but read no checksums.")] = False,
) -> None:
    """Show what a store holds.

    That includes how its members ended, and any damage.
    """
    with _as_a_command():
        from gpuagg.cli.facts import store_facts
        from gpuagg.store.describe import describe

        facts = describe(store, thorough=not quick)
        show(json.dumps(facts, indent=2) if as_json else store_facts(facts))


@app.command(cls=NotingRepeats)
def export(
    store: Store,
    out: Annotated[Path, typer.Option("-o", "--out", metavar="FILE", help="A .csv, .tsv or .nc file.")],
    time: Annotated[
        str | None, typer.Option(metavar="T|all", help="The saved time of a table's diagnostics; by default the last.")
    ] = None,
) -> None:
    """Write a store as a table or as netCDF.

    A table has a row for each member, with its parameters, status and diagnostics. A netCDF file has the histories too.
    """
    with _as_a_command():
        from gpuagg.store.export import member_table, write_table
        from gpuagg.store.netcdf import write_netcdf
        from gpuagg.store.reader import open_unchunked, reading

        is_netcdf = out.suffix.lower() == ".nc"
        if not is_netcdf and out.suffix.lower() not in (".csv", ".tsv"):
            raise GpuaggError(f"the file's name must end in .csv or .tsv, or in .nc for netCDF; {out.name} does not.")
        if is_netcdf and time is not None:
            raise GpuaggError("--time is for tables. A netCDF file has all saved times.")
        with reading():
            if is_netcdf:
                write_netcdf(open_unchunked(store), out)
            else:
                write_table(out, member_table(open_unchunked(store), time))
        say(f"Wrote {out}.")


@app.command(cls=NotingRepeats)
def plot(
    store: Store,
    *,
    out: Annotated[Path, typer.Option("-o", "--out", metavar="FIGURE", help="A .png, .pdf, .svg or .gif file.")],
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind", metavar="KIND", help="spacetime (the default), waterfall, profiles, trajectories, phase or band."
        ),
    ] = None,
    member: Annotated[
        str | None,
        typer.Option(metavar="N|A=1,B=2", help="A number, or the nearest to these values; by default the first done."),
    ] = None,
    time: Annotated[float | None, typer.Option(metavar="T", help="For profiles, phase and band.")] = None,
    variable: Annotated[str, typer.Option(metavar="NAME", help="u or v.")] = "u",
    diagnostic: Annotated[str | None, typer.Option(metavar="NAME", help="What phase shows; by default peak.")] = None,
    parameters: Annotated[str, typer.Option(metavar="A,B", help="The one or two that phase shows it over.")] = "",
    steady: Annotated[bool, typer.Option(help="Draw the exact steady groups on profiles.")] = True,
) -> None:
    """Draw one member or the whole ensemble."""
    with _as_a_command():
        from gpuagg.plot.drawing import save_figure
        from gpuagg.plot.request import checked
        from gpuagg.store.reader import open_unchunked

        names = parameters.replace(",", " ").split()
        request = checked(
            open_unchunked(store),
            member=member,
            time=time,
            variable=variable,
            diagnostic=diagnostic,
            parameters=names,
            steady=steady,
        )
        save_figure(request, kind, out)
        say(f"Wrote {out}.")


@app.command(cls=NotingRepeats)
def view(
    subject: Annotated[str, typer.Argument(metavar="STUDY_OR_STORE", help="A study to explore, or a store to browse.")],
    *,
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", metavar="PAGE", help="Write an .html file to share, and serve nothing."),
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="On loopback; by default a free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
    token: Annotated[bool, typer.Option(help="Put a secret in the address, which keeps other users out.")] = True,
) -> None:
    """Explore a study or a store in a live page.

    It has a slider for each parameter and a field for each formula. A store can be browsed during its run.
    """
    with _as_a_command():
        from gpuagg.viewer.server import serve
        from gpuagg.viewer.viewing import open_subject, save_page

        if out:
            contents = save_page(open_subject(subject), out)
            say(f"Wrote {out}. {contents}".strip())
        else:
            serve(open_subject(subject), port, browser, token, say)


@app.command(cls=NotingRepeats)
def sensitivity(
    store: Store,
    of: Annotated[str, typer.Option("--of", metavar="NAME", help="A diagnostic, such as peak, or an integral.")],
    time: Annotated[
        float | None, typer.Option(metavar="T", help="By default the table has the last, and the figure all.")
    ] = None,
    out: TableFile = None,
    figure: FigureFile = None,
) -> None:
    """Show which parameters matter.

    These are Sobol indices, from a Saltelli sample or a full grid.
    """
    with _as_a_command():
        from gpuagg.cli.answers import Files, report_sensitivity

        report_sensitivity(store, of, time, Files(out, figure))


@app.command(cls=NotingRepeats)
def fit(
    study: StudyName,
    observations: Annotated[
        str,
        typer.Argument(
            metavar="OBSERVATIONS",
            help="A table of time, from, to, count; of time, x, count; or of time, x, u. herds_counts is bundled.",
        ),
    ],
    *,
    scale: Annotated[float, typer.Option(metavar="N", help="The mean count for each unit of mass.")] = 1,
    out: TableFile = None,
    figure: FigureFile = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
) -> None:
    """Fit parameters to counts or densities.

    The study's ranges are searched.
    """
    with _as_a_command(), stopping_promptly():
        from gpuagg.api.fit import study_to_fit
        from gpuagg.api.running import Means
        from gpuagg.cli.answers import Files, report_fit
        from gpuagg.study.source import parse_overrides

        files = Files(out, figure)
        to_fit = study_to_fit(study, parse_overrides(overrides or []))
        code = report_fit(to_fit, observations, scale, Means(backend, workers, scheduler=scheduler), files)
    raise typer.Exit(code)


@app.command(cls=NotingRepeats)
def converge(
    study: StudyName,
    *,
    dx: Annotated[
        list[str] | None, typer.Option(metavar="LIST", help="The grids; by default 16, 8, 4 and 2 times the study's.")
    ] = None,
    reference: Annotated[float | None, typer.Option(metavar="DX", help="By default a quarter of the finest.")] = None,
    times: Annotated[list[str] | None, typer.Option(metavar="LIST", help="By default the last saved time.")] = None,
    out: TableFile = None,
    figure: FigureFile = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
) -> None:
    """Compare a study on several grids.

    It gives the errors and rates of u and v, against a finer grid.
    """
    with _as_a_command(), stopping_promptly():
        from gpuagg.api.converge import Comparison
        from gpuagg.api.running import Means
        from gpuagg.api.study import with_settings
        from gpuagg.cli.answers import Files
        from gpuagg.cli.converging import converge_study, numbers

        checked = with_settings(study, overrides)
        asked = Comparison(numbers("--dx", dx), reference, numbers("--times", times))
        code = converge_study(checked, asked, Means(backend, workers, scheduler=scheduler), Files(out, figure))
    raise typer.Exit(code)


@app.command(cls=NotingRepeats)
def doctor(
    speed: Annotated[
        bool, typer.Option("--speed", help="Also time the GPU beside the CPU, for about a minute.")
    ] = False,
) -> None:
    """Check this machine's backends and GPUs.

    Each is compared with NumPy.
    """
    with _as_a_command():
        from gpuagg.cli.doctor import examine

        code = examine()
        if speed:
            from gpuagg.cli.speed import compare_speeds

            compare_speeds()
    raise typer.Exit(code)
