"""`solve` with no tuning against SimOpt's solvers, on nine testbed problems at SimOpt's budgets.

SimOpt's solvers run in simoptlib, with its defaults. Every final point, theirs and ours, is then
scored on one large common sample of our model of the problem. An answer counts only if all of its
constraints' sample means are <= 0, and a solver only if at least half of its answers do.
"""

import argparse
import json
import logging
import os
import warnings
from pathlib import Path

os.environ.setdefault("MRG32K3A_BACKEND", "rust")

import numpy as np
import pandas as pd

import jaxsimopt as jso
from jaxsimopt.front.solve import solve_repeatedly

OURS = "jaxsimopt"
SCORING_REPLICATIONS = 20_000
CONTINUOUS = ("ADAM", "ALOE", "ASTRODF", "NELDMD", "RNDSRCH", "SPSA", "STRONG")
PLAIN = ("CNTNEWS-1", "SSCONT-1", "SAN-1", "MM1-1", "IRONORECONT-1", "PARAMESTI-1")
# Those that declare the problem's kinds of variable and constraint. DASSO needs finite bounds.
RIVALS = dict.fromkeys(PLAIN, CONTINUOUS) | {
    "FACSIZE-1": ("FCSA", "RNDSRCH"),
    "CONTAM-1": ("RNDSRCH",),
    "DUALSOURCING-1": ("RNDSRCH",),
}


def simopt_answers(name, solver, macroreps, folder):
    """SimOpt's final points, or its error. Kept on disk: they take minutes and do not change."""
    from simopt.directory import problem_directory, solver_directory
    from simopt.experiment.run_solver import run_solver

    path = folder / f"{name}-{solver}-{macroreps}.json"
    if not path.exists():
        problem = problem_directory[name]()
        record = {"budget": problem.factors["budget"]}
        try:
            with warnings.catch_warnings(action="ignore"):
                steps, _ = run_solver(solver_directory[solver](name=solver), problem, macroreps, 1)
            record["x"] = [list(map(float, x)) for x in steps.groupby("mrep")["solution"].last()]
        except Exception as error:
            record["error"] = repr(error)
        path.write_text(json.dumps(record))
    return json.loads(path.read_text())


def scored(problem, points):
    """The mean and standard error of the objective over feasible answers, and their share."""
    cache, values = {}, []
    for x in points:
        x = tuple(np.clip(x, problem.space.lower, problem.space.upper))
        if x not in cache:
            cache[x] = jso.estimate(problem, x, replications=SCORING_REPLICATIONS, seed=1)
        if np.all(cache[x].constraints.mean <= 0):
            values.append(cache[x].objective.mean)
    values = pd.Series(values, dtype=float)
    return {"mean": values.mean(), "stderr": values.sem(), "feasible": len(values) / len(points)}


def compare(name, macroreps, folder):
    problem, rows = jso.problems.testbed(name), []
    for solver in RIVALS[name]:
        record = simopt_answers(name, solver, macroreps, folder)
        if "error" in record:
            print(f"{solver} fails on {name}: {record['error']}")
        else:
            rows.append({"solver": solver, **scored(problem, record["x"])})
    results = solve_repeatedly(problem, None, record["budget"], 0, macroreps, 2)
    ours = {"solver": OURS, **scored(problem, [result.x for result in results])}
    sign = -1 if problem.maximize else 1
    best = min((row for row in rows if row["feasible"] >= 0.5), key=lambda row: sign * row["mean"])
    margin = 2 * np.hypot(ours["stderr"], best["stderr"])
    lead = sign * (best["mean"] - ours["mean"])
    verdict = "better" if lead > margin else "level" if lead >= -margin else "WORSE"
    ours["verdict"] = f"{verdict if ours['feasible'] >= 0.5 else 'WORSE'} ({best['solver']})"
    table = pd.DataFrame([ours, *rows]).fillna({"verdict": ""})
    sense = "maximise" if problem.maximize else "minimise"
    print(f"\n{name} ({sense}), budget {record['budget']:,}: {results[0].solver.label}")
    print(table.to_string(index=False, float_format="{:.6g}".format), flush=True)
    return table.assign(problem=name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(RIVALS))
    parser.add_argument("--macroreps", type=int, default=10)
    parser.add_argument("--out", type=Path, default=Path("results/simopt_quality"))
    options = parser.parse_args()
    if unknown := set(options.problems) - set(RIVALS):
        parser.error(f"no rivals are listed for {min(unknown)}; choose from {', '.join(RIVALS)}")
    logging.disable(logging.WARNING)  # SimOpt logs every near division by zero
    options.out.mkdir(parents=True, exist_ok=True)
    table = pd.concat([compare(name, options.macroreps, options.out) for name in options.problems])
    table.to_csv(options.out / "table.csv", index=False)
    verdicts = table.loc[table["solver"] == OURS, "verdict"]
    print(f"\nLevel or better on {sum(~verdicts.str.startswith('WORSE'))} of {len(verdicts)}.")


if __name__ == "__main__":
    main()
