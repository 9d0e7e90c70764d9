"""A plot of each metric. Bands and bars are 95% intervals."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsimopt.analysis import metrics
from jaxsimopt.base.checks import unknown_name
from jaxsimopt.storage.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_STYLES = ("-", "--", ":", "-.")


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(name: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return name.replace("$", r"\$")


def _part(study: Results, table: Any, problem: str | None, solvers: Sequence[str] | None) -> Any:
    """The rows of one problem, which may go unnamed if it is the only one, and of `solvers`."""
    if "problem" in table:
        names = list(table["problem"].unique())
        if problem is None and len(names) > 1:
            raise ValueError(f"Say which problem to plot: problem= one of {', '.join(names)}.")
        if problem is not None and problem not in names:
            raise ValueError(unknown_name("problem", problem, names))
        table = table[table["problem"] == (names[0] if problem is None else problem)]
    if solvers is None:
        return table
    if unknown := set(solvers) - study.manifest["solvers"].keys():
        raise ValueError(unknown_name("solver", min(unknown), study.manifest["solvers"]))
    return table[table["solver"].isin(solvers)]


def _band(ax: "Axes", rows: Any, along: str, index: int) -> Any:
    colour, style = f"C{index % 10}", _LINE_STYLES[index // 10 % len(_LINE_STYLES)]
    ax.fill_between(
        rows[along], rows["low"], rows["high"], step="post", color=colour, alpha=0.18, lw=0
    )
    return ax.step(rows[along], rows["estimate"], where="post", color=colour, linestyle=style)[0]


def _curves(study: Results, table: Any, along: str, ax: "Axes | None", ylabel: str) -> "Axes":
    ax, order = axes(ax), list(study.manifest["solvers"])  # a solver keeps its colour everywhere
    groups = list(table.groupby("solver", sort=False))
    lines = [_band(ax, rows, along, order.index(solver)) for solver, rows in groups]
    ax.legend(lines, [plain(solver) for solver, _ in groups], fontsize="small")
    ax.set(xlabel="fraction of the budget" if along == "fraction" else along, ylabel=ylabel)
    if "problem" in table and len(table):
        ax.set_title(plain(table["problem"].iloc[0]))
    return ax


def _bars(table: Any, by: str, ax: "Axes | None", xlabel: str, order: list[str]) -> "Axes":
    ax = axes(ax)
    for place, row in enumerate(table.itertuples()):
        colour = f"C{order.index(getattr(row, by)) % 10}"
        if np.isfinite(row.estimate):
            ax.plot([row.low, row.high], [place, place], color=colour, lw=2)
            ax.plot(row.estimate, place, "o", color=colour)
        if np.isinf(row.high) or not np.isfinite(row.estimate):
            note = "no upper limit" if np.isfinite(row.estimate) else "not reached"
            note = "no value" if np.isnan(row.estimate) else note
            ax.text(0.99, place, note, transform=ax.get_yaxis_transform(), ha="right", color=colour)
    ax.set_yticks(range(len(table)), [plain(textwrap.fill(name, 20)) for name in table[by]])
    ax.set(xlabel=xlabel, ylim=(len(table) - 0.5, -0.5))
    if by == "solver" and len(table):
        ax.set_title(plain(table["problem"].iloc[0]))
    return ax


def progress(
    study: Results,
    problem: str | None = None,
    *,
    normalise: bool = False,
    solvers: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Mean progress curves on one problem.

    >>> jso.plots.progress(study).get_ylabel()
    'objective'
    """
    table = _part(study, metrics.progress(study, normalise=normalise), problem, solvers)
    return _curves(study, table, "replications", ax, "normalised gap" if normalise else "objective")


def feasibility(
    study: Results,
    problem: str | None = None,
    *,
    solvers: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The share of runs with a feasible recommendation, on one problem.

    >>> jso.plots.feasibility(study).get_ylabel()
    'share of runs feasible'
    """
    table = _part(study, metrics.feasibility(study), problem, solvers)
    return _as_share(_curves(study, table, "replications", ax, "share of runs feasible"))


def _as_share(ax: "Axes") -> "Axes":
    ax.set_ylim(-0.03, 1.03)
    return ax


def area_under_curve(
    study: Results,
    problem: str | None = None,
    *,
    solvers: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each solver's area under the normalised progress curve, on one problem.

    >>> len(jso.plots.area_under_curve(study).get_yticks())
    2
    """
    table = _part(study, metrics.area_under_curve(study), problem, solvers)
    return _bars(table, "solver", ax, "area under the curve", list(study.manifest["solvers"]))


def final_gap(
    study: Results,
    problem: str | None = None,
    *,
    solvers: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each solver's final gap, on one problem.

    >>> jso.plots.final_gap(study).get_xlabel()
    'final gap'
    """
    table = _part(study, metrics.final_gap(study), problem, solvers)
    return _bars(table, "solver", ax, "final gap", list(study.manifest["solvers"]))


def solve_time(
    study: Results,
    problem: str | None = None,
    *,
    level: float = 0.1,
    quantile: float = 0.5,
    solvers: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each solver's time to reach normalised `level`, on one problem.

    >>> jso.plots.solve_time(study).get_xlabel()
    'replications until 50% of runs reach 0.1'
    """
    table = _part(
        study, metrics.solve_time(study, level=level, quantile=quantile), problem, solvers
    )
    label = f"replications until {quantile:.0%} of runs reach {level:g}"
    ax = _bars(table, "solver", ax, label, list(study.manifest["solvers"]))
    ax.set_xlim(left=0)
    return ax


def _profile_label(level: float, quantile: float | None) -> str:
    if quantile is None:
        return f"share of runs at {level:g}"
    return f"share of problems with {quantile:.0%} of runs at {level:g}"


def solvability(
    study: Results,
    *,
    level: float = 0.1,
    quantile: float | None = None,
    solvers: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """CDF solvability profiles, or with `quantile`, quantile ones.

    >>> jso.plots.solvability(study).get_xlabel()
    'fraction of the budget'
    """
    table = _part(study, metrics.solvability(study, level=level, quantile=quantile), None, solvers)
    return _as_share(_curves(study, table, "fraction", ax, _profile_label(level, quantile)))


def solvability_difference(
    study: Results,
    first: str,
    second: str,
    *,
    level: float = 0.1,
    quantile: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The difference of two solvers' profiles; above zero, `first` is ahead.

    >>> jso.plots.solvability_difference(study, "default", "published").get_title()
    'default minus published'
    """
    table = metrics.solvability_difference(study, first, second, level=level, quantile=quantile)
    ax = axes(ax)
    ax.axhline(0, color="grey", lw=0.8)
    _band(ax, table, "fraction", list(study.manifest["solvers"]).index(first))
    ax.set(xlabel="fraction of the budget", ylabel=_profile_label(level, quantile))
    ax.set_title(plain(f"{first} minus {second}"), wrap=True)
    return ax


def compare(study: Results, first: str, second: str, *, ax: "Axes | None" = None) -> "Axes":
    """The paired difference in final objective, on each problem.

    >>> jso.plots.compare(study, "default", "published").get_title()
    'default minus published'
    """
    table = metrics.compare(study, first, second)
    ax = _bars(table, "problem", ax, "difference in final objective", list(table["problem"]))
    ax.axvline(0, color="grey", lw=0.8)
    ax.set_title(plain(f"{first} minus {second}"), wrap=True)
    return ax
