"""One self-contained HTML page for a study."""

import base64
import io
import itertools
import warnings
from collections.abc import Callable
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxsimopt.analysis import metrics, plots
from jaxsimopt.storage.results import Results

_MOST_SOLVERS, _MOST_PROBLEMS = 10, 20  # in plots; the table has them all

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>jaxsimopt study</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem;
       color: #1d232a; background: white; overflow-wrap: break-word; }}
h2 {{ margin-top: 2.5rem; border-bottom: 1px solid #d5dae0; }}
table {{ display: block; overflow-x: auto; margin: 1rem 0; border: 0;
         border-collapse: collapse; font-variant-numeric: tabular-nums; }}
th, td {{ border: 0; border-bottom: 1px solid #e6e9ed; padding: .25rem .8rem; text-align: left; }}
img {{ width: 25.5rem; max-width: 100%; vertical-align: top; margin-bottom: 1rem; }}
</style></head><body>
{body}
</body></html>
"""

_READING = (
    "Brackets, bands and bars are 95% bootstrap intervals over macroreplications. Gaps are to the "
    "known optimum, or else to the best feasible final answer in this study. The normalised gap is "
    "1 at the start and 0 at that best, and an infeasible recommendation counts as no progress. "
    "Solve time is the median number of replications to a normalised gap of 0.1."
)


def render(study: Results) -> str:
    manifest, areas = study.manifest, metrics.area_under_curve(study)
    ranked = list(areas.groupby("solver", sort=False)["estimate"].mean().sort_values().index)
    shown, problems = ranked[:_MOST_SOLVERS], list(areas["problem"].unique())
    versions = ", ".join(f"{name} {number}" for name, number in manifest["versions"][-1].items())
    parts = [
        _element("h1", repr(study).partition("\n")[0]),
        _element("p", f"{manifest['precision']}; {versions}."),
        _element("h2", "Summary"),
        _element("p", _READING),
        _summary(study).to_html(index=False, border=0),
    ]
    for title, cells in (("Pairs that do not fit", study.skipped), ("Failures", study.failed)):
        if len(cells):
            parts += [_element("h2", title), cells.to_html(index=False, border=0)]
    note = "Each solver's profile is over the problems that it ran."
    parts += [_element("h2", "Across problems"), _element("p", note), *_profiles(study, shown)]
    if len(ranked) > len(shown) or len(problems) > _MOST_PROBLEMS:
        limits = f"the {_MOST_SOLVERS} solvers of least mean area and the first {_MOST_PROBLEMS}"
        parts.append(_element("p", f"Plots show at most {limits} problems."))
    for problem in problems[:_MOST_PROBLEMS]:
        parts += [_element("h2", problem), *_problem_plots(study, problem, shown)]
    return _PAGE.format(body="\n".join(parts))


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def _summary(study: Results) -> pd.DataFrame:
    def text(table: pd.DataFrame) -> list[str]:
        rows = table[["estimate", "low", "high"]].to_numpy()
        cells = ("{:.4g} [{:.4g}, {:.4g}]".format(*row) for row in rows)
        return [cell.replace(" [nan, nan]", "").replace("inf", "∞") for cell in cells]

    gaps = metrics.final_gap(study)
    curves = metrics.progress(study).groupby(["problem", "solver"], sort=False).tail(1)
    runs = study._frame(["status"], last_only=True).groupby(["problem", "solver"], sort=False)
    return gaps[["problem", "solver"]].assign(**{
        "runs": runs.size().to_numpy(),
        "final objective": text(curves),
        "final gap": text(gaps),
        "feasible": [f"{share:.0%}" for share in gaps["feasible"]],
        "area under curve": text(metrics.area_under_curve(study)),
        "solve time": text(metrics.solve_time(study)),
    })  # fmt: skip


def _profiles(study: Results, solvers: list[str]) -> list[str]:
    images = [
        _image("CDF solvability profiles", plots.solvability, study, solvers=solvers),
        _image(
            "Median solvability profiles", plots.solvability, study, quantile=0.5, solvers=solvers
        ),
    ]
    for pair in itertools.combinations(solvers, 2):
        try:
            table = metrics.compare(study, *pair)
        except ValueError:  # they have no problem in common
            continue
        return [
            *images,
            _image("Difference of profiles", plots.solvability_difference, study, *pair),
            _element("p", "Final objective of {} minus that of {}, run by run:".format(*pair)),
            table.to_html(index=False, border=0, float_format="{:.4g}".format),
            _image("Paired differences", plots.compare, study, *pair),
        ]
    return images


def _problem_plots(study: Results, problem: str, solvers: list[str]) -> list[str]:
    drawings: list[tuple[str, Any, dict[str, Any]]] = [
        ("Progress", plots.progress, {}),
        ("Normalised progress", plots.progress, {"normalise": True}),
        ("Final gap", plots.final_gap, {}),
        ("Area under the curve", plots.area_under_curve, {}),
        ("Solve time", plots.solve_time, {}),
    ]
    if study.manifest["problems"][problem].get("constraints"):
        drawings.insert(2, ("Feasibility", plots.feasibility, {}))
    return [
        _image(f"{title} on {problem}", draw, study, problem, solvers=solvers, **options)
        for title, draw, options in drawings
    ]


def _image(description: str, draw: Callable[..., Any], *args: Any, **options: Any) -> str:
    figure, content = Figure((5.4, 3.8), layout="constrained"), io.BytesIO()
    draw(*args, **options, ax=figure.subplots())
    with warnings.catch_warnings():
        # A name that is very long, or in a script that the font lacks, is still in the table.
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        figure.savefig(content, format="png", dpi=120)
    data = base64.b64encode(content.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
