"""Nagaraj and Pasupathy's Figures 1, 3 and 4 and Table 1, with published and default settings."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import options, save_figure, save_table

import jaxsimopt as jso
from jaxsimopt.solvers import CgRSPLINE, Relaxation

SOLVERS = {"published": CgRSPLINE.as_published(), "default": CgRSPLINE()}


def figure_1(out, runs):
    """How often the optimum, whose constraint binds, is deemed feasible."""
    problem, sizes = jso.problems.binding_constraint(), 4 ** np.arange(1, 7)
    keys = jax.random.split(jax.random.key(0), runs)
    relaxations = {"unrelaxed": None, "exponent 0.45": 0.45, "exponent 0.3": 0.3}
    rows = []
    for size in sizes:
        sample = jso.simulate(problem, jso.Request(np.tile([5, 0], (runs, 1)), keys, size))
        for name, exponent in relaxations.items():
            tolerance = Relaxation(exponent).tolerance(sample) if exponent else 0
            rows.append((name, size, float(np.mean(sample.constraints <= tolerance))))
    table = pd.DataFrame(rows, columns=["rule", "sample size", "deemed feasible"])
    wide = table.pivot(index="sample size", columns="rule", values="deemed feasible")
    ax = wide.plot(logx=True, marker="o", ylim=(0, 1.03), ylabel="share deeming (5, 0) feasible")
    save_table(wide.reset_index(), out, "figure_1")
    save_figure(ax.figure, out, "figure_1")


def table_1(out, problem, budget):
    """One run's log, with the true values that a user would not see.

    The paper's later restarts spend their whole budgets, so premature stopping is off here.
    """
    solver = CgRSPLINE.as_published(patience=None)
    log = jso.solve(problem, solver, budget=budget).details["restarts"]
    truth = [problem.exact(x) for x in log["x"]]
    table = pd.DataFrame({name: column.tolist() for name, column in log.items()})
    table["constraints"] = log["constraints"][:, 0]
    table["true objective"] = [float(objective) for objective, _ in truth]
    table["true constraint"] = [float(constraints[0]) for _, constraints in truth]
    save_table(table.round(4), out, "table_1")


def figures_3_and_4(out, problems, budgets, runs):
    frames = []
    for name, solver in SOLVERS.items():
        settings = {"budget": budgets[name], "macroreps": runs, "checkpoints": 100}
        frames.append(jso.sweep(problems, {name: solver}, **settings).to_frame())
    frame = pd.concat(frames, ignore_index=True)
    optimum = frame["objective"] - frame["gap"]
    frame["relative gap"] = frame["gap"].abs() / optimum
    frame["optimal"] = frame["feasible"] & (frame["gap"] == 0)
    cells = frame.groupby(["problem", "solver", "replications"], sort=False)
    curves = cells[["relative gap", "feasible", "optimal"]].mean().reset_index()
    last = curves.groupby(["problem", "solver"])["replications"].transform("max")
    shown = (curves["replications"] == 10_000) | (curves["replications"] == last)
    save_table(curves[shown].round(3), out, "figures_3_and_4")
    curves.to_csv(out / "curves.csv", index=False)

    figure, grid = plt.subplots(
        len(problems), 3, figsize=(12, 3 * len(problems)), squeeze=False, layout="constrained"
    )
    for row, (problem, rows) in zip(grid, curves.groupby("problem", sort=False), strict=True):
        rows = rows[rows["replications"] > 0]
        for ax, measure in zip(row, ["relative gap", "feasible", "optimal"], strict=True):
            for solver, curve in rows.groupby("solver"):
                ax.plot(curve["replications"], curve[measure], label=solver)
            limits = (0, None) if measure == "relative gap" else (-0.03, 1.03)
            ax.set(xscale="log", xlabel="replications", ylim=limits, title=f"{problem}: {measure}")
            ax.legend()
    save_figure(figure, out, "figures_3_and_4")
    success_figure(out, curves)


def success_figure(out, curves):
    """The README's figure."""
    panels = curves.groupby("problem", sort=False)
    figure, (row,) = plt.subplots(
        1, len(panels), figsize=(10, 2.8), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (problem, rows) in zip(row, panels, strict=True):
        for solver, curve in rows.groupby("solver"):
            ax.plot(curve["replications"] / 1000, curve["optimal"], label=f"{solver} settings")
        ax.set(xlabel="thousands of replications", ylim=(-0.03, 1.03), title=problem)
    row[0].set_ylabel("share of runs at the optimum")
    row[-1].legend(loc="center right")
    save_figure(figure, out, "success")


def main():
    chosen = options(__doc__, __file__, full="run the published flowline to 200,000, not 20,000")
    problems = {
        "bus, 9-d": jso.problems.bus_scheduling(),
        "bus, 19-d": jso.problems.bus_scheduling(horizon=100),
        "flowline": jso.problems.flowline(),
    }
    if chosen.quick:
        problems = {"example": jso.problems.binding_constraint()}
    budget, runs = (2000, 1) if chosen.quick else (200_000, 95)
    figure_1(chosen.out, 20 if chosen.quick else 2000)
    table_1(chosen.out, list(problems.values())[-1], budget)
    budgets = {name: dict.fromkeys(problems, budget) for name in SOLVERS}
    if not (chosen.quick or chosen.full):
        budgets["published"]["flowline"] = 20_000
    figures_3_and_4(chosen.out, problems, budgets, runs)


if __name__ == "__main__":
    main()
