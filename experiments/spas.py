"""Table 4 and Figures 3 and 4 of Fan and Hu (2018): SPAS, PAS, SPSA and STRONG.

The published solvers have the settings of the paper's Tables 1 and 2, run in float64, and start at
uniform points. Ours run with no settings, in float32.
"""

import functools

import jax
import matplotlib.pyplot as plt
import pandas as pd
from _common import options, save_figure, save_table
from jax.tree_util import Partial

import jaxsimopt as jso
from jaxsimopt.solvers import PAS, SPAS, SPSA, STRONG

# The ball's radius (Table 1), and SPSA's gain a / (k + b) as a and b (Table 2).
SETTINGS = {
    "beale": (1.0, 1, 600_000),
    "goldstein_price": (0.2, 1, 5000),
    "griewank": (1.0, 1, 1),
    "powell": (0.5, 1, 1500),
    "asymmetric": (1.0, 1, 1),
    "styblinski_tang": (1.0, 1, 100),
    "rastrigin": (0.5, 1, 1000),
    "schwefel": (20.0, 10, 1000),
    "rosenbrock": (1.0, 1, 150_000),
    "trigonometric": (0.5, 1, 1),
}
# Table 4: each case's budget, and the mean cost with its standard error.
PRINTED = {
    1: (200, ["40.47 (0.16)", "98.12 (22.90)", "422.29 (36.09)", "636.50 (61.03)"]),
    2: (200, ["103.94 (0.24)", "147.47 (18.85)", "426.78 (36.14)", "585.47 (66.83)"]),
    3: (1000, ["750.83 (2.12)", "756.51 (4.32)", "841.29 (10.25)", "941.59 (29.52)"]),
    4: (1000, ["1499.01 (5.84)", "1498.68 (5.74)", "1664.13 (63.44)", "2476.70 (322.37)"]),
}
PUBLISHED = ["published SPAS", "published PAS", "published SPSA", "published STRONG"]
FUNCTION_BUDGET = 1000


class UniformStart:
    def start(self, state, key):
        if type(state) is jso.State:  # a trust region also calls start between its iterations
            state = state.replace(x=state.space.sample(jax.random.fold_in(key, 2**31 - 1)))
        return super().start(state, key)


class ScatteredSPSA(UniformStart, SPSA):
    pass


class ScatteredSTRONG(UniformStart, STRONG):
    pass


def solvers(ball_radius, gain, lag, perturbation=1.0, radius=2.0):
    published = [
        SPAS.as_published(ball_radius=ball_radius),
        PAS.as_published(ball_radius=ball_radius),
        ScatteredSPSA.as_published(
            step_size=1.0 * gain, stability=lag - 1.0, perturbation=perturbation
        ),
        ScatteredSTRONG.as_published(radius=radius, linear_above=0.6 * radius),
    ]
    return {
        "SPAS()": SPAS(),
        "SPSA()": ScatteredSPSA(),
        **dict(zip(PUBLISHED, published, strict=True)),
    }


@functools.cache
def family(dimension):
    """The functions of one dimension as one oracle, so that a solver compiles once for them all."""
    members = {name: getattr(jso.problems, name)() for name in SETTINGS}
    oracles = {name: p.oracle for name, p in members.items() if p.space.dimension == dimension}
    return list(oracles), lambda index, x, key: jax.lax.switch(
        index, list(oracles.values()), x, key
    )


def function(name):
    problem = getattr(jso.problems, name)()
    names, oracle = family(problem.space.dimension)
    return problem.replace(oracle=Partial(oracle, names.index(name)))


def runs(problem, contenders, budget, chosen, slow_budget=None):
    """Every checkpoint of every run."""
    frames = []
    for name, solver in contenders.items():
        if chosen.quick and name not in ("SPSA()", "published PAS"):
            continue
        # A run that keeps all of its points takes up to a hundred times as long as the others.
        slow = name in PUBLISHED[:2] and not chosen.full
        macroreps = 2 if chosen.quick else 4 if slow else 30
        spent = min(budget, slow_budget or budget) if slow else budget
        with jax.enable_x64(name in PUBLISHED):
            study = jso.sweep(
                [problem], {name: solver}, budget=spent, macroreps=macroreps, checkpoints=20
            )
            frames.append(study.to_frame())
    return pd.concat(frames).astype({"solver": str, "problem": str})


def finals(frame, column):
    ends = frame.groupby("solver")["replications"].transform("max")
    summary = frame[frame["replications"] == ends].groupby(["solver", "replications"], sort=False)
    summary = summary[column]
    return summary.agg(mean="mean", stderr="sem", runs="count").reset_index()


def inventory_table(chosen):
    tables, contenders = [], solvers(25.0, 100, 1, perturbation=10.0, radius=20.0)
    for case, (budget, printed) in list(PRINTED.items())[: 1 if chosen.quick else None]:
        problem = jso.problems.inventory(case)
        table = finals(runs(problem, contenders, budget, chosen), "objective")
        paper = table["solver"].map(dict(zip(PUBLISHED, printed, strict=True))).fillna("")
        tables.append(table.assign(case=case, optimum=problem.optimum, paper=paper))
    save_table(pd.concat(tables).round(2), chosen.out, "table_4")


def function_figures(chosen):
    names = list(SETTINGS)[: 1 if chosen.quick else None]
    figure, panels = plt.subplots(2, 5, figsize=(19, 7), layout="constrained")
    tables = []
    for name, panel in zip(names, panels.flat, strict=False):
        budget = 100 if chosen.quick else FUNCTION_BUDGET
        frame = runs(function(name), solvers(*SETTINGS[name]), budget, chosen, slow_budget=300)
        tables.append(finals(frame, "gap").assign(problem=name))
        for solver, rows in frame.groupby("solver", sort=False):
            curve = rows.groupby("replications")["gap"].mean()
            panel.semilogy(curve, "--" if solver in PUBLISHED else "-", label=solver)
        panel.set(title=name, xlabel="replications", ylabel="mean gap")
    panels[0, 0].legend()
    save_figure(figure, chosen.out, "figures_3_and_4")
    table = pd.concat(tables)
    save_table(table.round(3), chosen.out, "function_gaps")
    if not chosen.quick:
        means = table.pivot(index="problem", columns="solver", values="mean")
        wins = (means["SPAS()"] < means[PUBLISHED[2:]].min(axis=1)).sum()
        print(f"\nSPAS() is below both published SPSA and published STRONG on {wins} of 10.")


if __name__ == "__main__":
    chosen = options(__doc__, __file__, full="published SPAS and PAS: 30 whole runs, not 4 short")
    inventory_table(chosen)
    function_figures(chosen)
