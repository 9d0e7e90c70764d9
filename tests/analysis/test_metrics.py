import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

import jaxsimopt as jso
from jaxsimopt import metrics
from jaxsimopt.storage.study_folder import SCHEMA, MemoryStore

GOOD = [[1, 0.05, 0.6, 0.02], [1, 0.5, 0.08, 0.0]]
SLOW = [[1, 1, 0.5, 0.1], [1, 1, 1, 0.4]]


def study_of(curves, maximize=False, optimum=0.0, infeasible=()):
    """A study with these objectives: {solver: a row of checkpoints for each macroreplication}."""
    rows = [
        {"problem": "p", "solver": solver, "macrorep": run, "checkpoint": k, "replications": 10 * k}
        | {"objective": value, "feasible": (solver, run, k) not in infeasible}
        for solver, runs in curves.items()
        for run, values in enumerate(runs)
        for k, value in enumerate(values)
    ]
    store = MemoryStore()
    store.add(pa.Table.from_pylist(rows, SCHEMA))
    manifest = {"macroreps": rows[-1]["macrorep"] + 1, "checkpoints": rows[-1]["checkpoint"]}
    problems = {"p": {"maximize": maximize, "optimum": optimum}}
    return jso.Study(manifest | {"problems": problems, "solvers": curves}, store)


def estimates(table):
    return pytest.approx(table["estimate"].tolist())


@pytest.mark.parametrize("sign", [1, -1])
def test_worked_example_in_either_sense_and_any_units(sign):
    curves = {"good": sign * (7 + 2 * np.array(GOOD)), "slow": sign * (7 + 2 * np.array(SLOW))}
    study = study_of(curves, maximize=sign < 0, optimum=sign * 7.0)
    assert estimates(metrics.progress(study, normalise=True)[:4]) == [1, 0.275, 0.34, 0.01]
    assert estimates(metrics.progress(study)[:1]) == [sign * 9]
    assert estimates(metrics.area_under_curve(study)) == [(1.65 + 1.58) / 6, 5.5 / 6]
    assert estimates(metrics.final_gap(study)) == [0.02, 0.5]
    assert estimates(metrics.solve_time(study, level=0.11)) == [10, 30]
    assert estimates(metrics.solve_time(study, level=0.11, quantile=1)) == [20, np.inf]
    assert estimates(metrics.solvability(study, level=0.11)) == [0, 0.5, 1, 1, 0, 0, 0, 0.5]
    assert estimates(metrics.solvability(study, level=0.11, quantile=1)) == [0, 0, 1, 1, 0, 0, 0, 0]
    assert estimates(metrics.solvability_difference(study, "good", "slow", level=0.11)) == [
        0,
        0.5,
        1,
        0.5,
    ]
    comparison = metrics.compare(study, "slow", "good")
    assert (estimates(comparison), comparison["better"][0]) == ([sign * 0.48], "good")


def test_a_curve_that_dips_and_rises_is_solved_at_the_dip():
    assert estimates(metrics.solve_time(study_of({"one": GOOD[:1]}), level=0.1)) == [10]


def test_an_infeasible_answer_is_neither_progress_nor_the_best_nor_better():
    curves = {"cheat": [[1, -5], [1, -5]], "honest": [[1, 0.5], [1, 0.5]]}
    study = study_of(curves, optimum=None, infeasible={("cheat", 0, 1), ("cheat", 1, 1)})
    assert estimates(metrics.progress(study, normalise=True)) == [1, 1, 1, 0]
    assert estimates(metrics.feasibility(study)) == [1, 0, 1, 1]
    assert metrics.feasibility(study)["low"][0] == pytest.approx(
        stats.binomtest(2, 2).proportion_ci().low
    )
    assert metrics.compare(study, "cheat", "honest")["better"][0] == ""


@pytest.mark.parametrize("runs", [10, 40])
def test_intervals_cover_95_percent(runs):
    trials = 1500  # each checkpoint is an independent trial
    table = metrics.progress(
        study_of({"one": np.random.default_rng(0).normal(size=(runs, trials))})
    )
    covered = int(((table["low"] <= 0) & (table["high"] >= 0)).sum())
    assert stats.binomtest(covered, trials, 0.95).pvalue > 1e-3


def test_comparison_is_paired():
    shared = np.random.default_rng(0).normal(scale=100, size=(20, 2))
    table = metrics.compare(study_of({"a": shared, "b": shared + 1}), "a", "b")
    assert [table["low"][0], table["high"][0]] == pytest.approx([-1, -1])


def test_plots_draw_on_the_axes_given():
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    assert jso.plots.progress(study_of({"good": GOOD}), ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.mean(GOOD, axis=0))
    with pytest.raises(ValueError, match="Did you mean 'good'"):
        jso.plots.compare(study_of({"good": GOOD}), "good", "god")
