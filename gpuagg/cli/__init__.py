"""The `gpuagg` command. A command imports what it needs when it runs, so that `--help` is quick."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

import gpuagg
from gpuagg.cli.messages import Exit, how_to_go_on, say
from gpuagg.cli.stopping import stopping_promptly
from gpuagg.errors import GpuaggError, GpuaggWarning

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

Store = Annotated[str, typer.Argument(metavar="STORE", help="A store written by `gpuagg run`.")]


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
        print(f"gpuagg {gpuagg.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Parameter ensembles of the strongly degenerate aggregation equation."""


@app.command()
def run(
    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="A TOML file, or a bundled study: example1 to example6, threshold, nagai_mimura.",
        ),
    ],
    out: Annotated[
        str | None, typer.Option("-o", "--out", metavar="STORE", help="A Zarr store: a path or s3://...")
    ] = None,
    backend: Annotated[str, typer.Option(metavar="NAME", help="auto, cupy, numba or numpy.")] = "auto",
    workers: Annotated[int | None, typer.Option(metavar="N", help="Cores or GPUs; by default all.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the study, as in grid.dx=0.002."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the study and estimate its cost.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a gpuagg store.")] = False,
) -> None:
    """Solve every member of a study into a store, or those that it still lacks."""
    with _as_a_command(), stopping_promptly("" if dry_run else how_to_go_on(out, overwrite)):
        from gpuagg.cli.running import run_study

        code = run_study(study, out, backend, workers, scheduler, overrides or [], dry_run, overwrite)
    raise typer.Exit(code)


@app.command()
def info(
    store: Store,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Look for missing files, but read no checksums.")] = False,
) -> None:
    """Show what a store holds, how its members ended, and any damage."""
    with _as_a_command():
        from gpuagg.cli.facts import store_facts
        from gpuagg.store.describe import describe

        facts = describe(store, thorough=not quick)
        typer.echo(json.dumps(facts, indent=2) if as_json else store_facts(facts))


@app.command()
def plot(
    store: Store,
    out: Annotated[Path, typer.Option("-o", "--out", metavar="FIGURE", help="A .png, .pdf or .svg file.")],
    kind: Annotated[str, typer.Option("--kind", metavar="KIND", help="The kind of figure.")] = "spacetime",
    member: Annotated[int, typer.Option(metavar="N", help="The member to draw.")] = 0,
) -> None:
    """Draw one member's density over space and time."""
    with _as_a_command():
        from gpuagg.plot.figures import save_figure

        save_figure(gpuagg.open(store), kind, member, out)
        say(f"Wrote {out}.")


@app.command()
def doctor() -> None:
    """Report the backends and GPUs of this machine, and compare each with NumPy."""
    with _as_a_command():
        from gpuagg.cli.doctor import examine

        code = examine()
    raise typer.Exit(code)
