"""`jaxsimopt sweep` and `jaxsimopt report`."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from jaxsimopt.analysis import metrics
from jaxsimopt.cli.study_file import read_study
from jaxsimopt.sweeps.study import Study, load
from jaxsimopt.sweeps.sweep import sweep

_INTERRUPTED_EXIT = 130  # derived: 128 + SIGINT, as shells report it
_ROWS_SHOWN = 60  # a limit


@click.command("sweep")
@click.argument("study_file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), help="Overrides the file's `out`.")
@click.option("--macroreps", type=int, help="Overrides the file's `macroreps`.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@click.option("--report/--no-report", default=True, help="Write the report too.  [default: yes]")
def sweep_command(
    study_file: Path, out: Path | None, macroreps: int | None, scheduler: str | None, report: bool
) -> None:
    """Run, resume or extend the study in STUDY_FILE. Exits with 1 if any cell failed."""
    overrides = {"out": out, "macroreps": macroreps}
    arguments = read_study(study_file)
    arguments.update((key, value) for key, value in overrides.items() if value is not None)
    try:
        with _executor(scheduler) as executor:
            study = sweep(**arguments, executor=executor)
    except KeyboardInterrupt:
        click.echo(
            f"\nStopped. Finished batches are in {arguments['out']}; run again to resume.", err=True
        )
        os._exit(_INTERRUPTED_EXIT)  # a normal exit would wait for any compile under way
    heading = repr(study).partition("\n")[0]  # warnings have said the rest
    click.echo(f"{heading}\n\n{_summary(study)}\n\nResults: {arguments['out']}")
    if report:
        _write_report(study, arguments["out"])
    if len(study.failed):
        raise click.ClickException(f"{len(study.failed)} cells failed; running again retries them.")


@click.command("report")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
def report_command(folder: Path) -> None:
    """Write report.html, progress.csv and final.csv for the study stored in DIR."""
    _write_report(load(folder), folder)


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise click.ClickException('--scheduler needs Dask: pip install ".[cluster]"') from error
    with Client(address) as client:
        yield client


def _summary(study: Study) -> str:
    table = metrics.progress(study).groupby(["problem", "solver"], sort=False).tail(1)
    table = table.rename(columns={"estimate": "objective"})
    table["feasible"] = metrics.final_gap(study)["feasible"].to_numpy()
    return table.to_string(index=False, max_rows=_ROWS_SHOWN, float_format="{:.6g}".format)


def _write_report(study: Study, folder: Path) -> None:
    study.report(folder / "report.html")
    study.to_csv(folder / "progress.csv")
    study.to_csv(folder / "final.csv", final=True)
    click.echo(f"Report: {folder / 'report.html'}")
