"""Against SimOpt, with its Rust generator, and PyMOSO: the same model, method, budget and cores.

Each side runs its own implementation of a method with its own defaults, so the quality of the
answers is shown beside each time. Scoring those answers is not timed.
"""

import functools
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings

os.environ["MRG32K3A_BACKEND"] = "rust"

import jax
import jax.numpy as jnp
import numpy as np
from _timing import options, pin_to_cores, report, timed

import jaxsimopt as jso

METHODS = {"SPSA": "SPSA", "NelderMead": "NELDMD", "ASTRODF": "ASTRODF"}
BUDGETS = {"SSCONT-1": 1000, "SAN-1": 10_000, "MM1-1": 1000, "CNTNEWS-1": 1000}
MACROREPS = 256

SIMOPT_JOB = """
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver
run_solver(solver_directory["ASTRODF"](name="ASTRODF"), problem_directory["SAN-1"](), {}, -1)
"""


def quality(problem, points):
    points = np.clip(list(points)[:16], problem.space.lower, problem.space.upper)
    return np.mean([jso.estimate(problem, x, replications=2000).objective.mean for x in points])


def warm_sweeps(simopt_macroreps):
    from simopt.directory import problem_directory, solver_directory
    from simopt.experiment.run_solver import run_solver

    ratios = []
    for name, budget in BUDGETS.items():
        problem = jso.problems.testbed(name)
        for ours, theirs in METHODS.items():
            solver = getattr(jso.solvers, ours)()
            settings = {
                "budget": budget,
                "macroreps": MACROREPS,
                "checkpoints": 1,
                "post_replications": 2,
            }
            job = functools.partial(jso.sweep, problem, solver, **settings)
            (cold, _), (warm, study) = timed(job), timed(job)
            with warnings.catch_warnings(action="ignore"):
                rival = solver_directory[theirs](name=theirs)
                steps, seconds = run_solver(rival, problem_directory[name](), simopt_macroreps, 1)
            final = study.final()
            answers = final["x"], steps.groupby("mrep")["solution"].last()
            ratios.append(np.mean(seconds) / (warm / MACROREPS))
            detail = (
                f"{1e3 * warm / MACROREPS:.2f} ms against {1e3 * np.mean(seconds):.0f} ms; compile "
                f"{cold - warm:.0f} s; {final['spent'].mean() / budget:.0%} of budget used; "
                "objectives {:.4g} and {:.4g}".format(*(quality(problem, x) for x in answers))
            )
            report(f"{ours} on {name} against SimOpt", ratios[-1], at_least=50, detail=detail)
    report("geometric mean against SimOpt", np.exp(np.mean(np.log(ratios))), at_least=300)


def whole_process(macroreps):
    """Both sides on all cores, from interpreter start, ours with an empty compile cache."""
    line = f"-m jaxsimopt solve SAN-1 --solver ASTRODF --budget 10000 --macroreps {macroreps}"
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for arguments in (line.split(), ["-c", SIMOPT_JOB.format(macroreps)]):
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], env=environment, check=True, capture_output=True
            )
            seconds.append(time.perf_counter() - began)
    what = f"{macroreps} ASTRO-DF runs on SAN-1, whole process, against SimOpt"
    detail = "{:.1f} s against {:.1f} s".format(*seconds)
    report(what, seconds[1] / seconds[0], at_least=10, detail=detail)


def quadratic(x, key):
    return jnp.sum((x - 5.0 + jax.random.normal(key, (4,))) ** 2)


def against_pymoso(budget=10_000):
    from pymoso.chnbase import Oracle
    from pymoso.chnutils import solve
    from pymoso.solvers.rspline import RSPLINE

    class Quadratic(Oracle):
        calls = 0

        def __init__(self, rng):
            self.num_obj, self.dim = 1, 4
            super().__init__(rng)

        def g(self, x, rng):
            if max(map(abs, x)) > 100:
                return False, (None,)
            Quadratic.calls += 1
            return True, (sum((value - 5 + rng.normalvariate(0, 1)) ** 2 for value in x),)

    seconds, (answers, _) = timed(
        lambda: solve(Quadratic, RSPLINE, (60,) * 4, budget=budget, crn=True)
    )
    problem = jso.Problem(quadratic, jso.Lattice([-100] * 4, 100), x0=[60] * 4)
    solver = jso.solvers.RSPLINE.as_published()
    batch = jax.jit(jax.vmap(lambda key: jso.run(solver, problem, key, budget)))
    (_, _), (warm, traces) = (
        timed(lambda: batch(jax.random.split(jax.random.key(0), MACROREPS))) for _ in range(2)
    )
    own, other = 1e6 * warm / int(traces.replications.sum()), 1e6 * seconds / Quadratic.calls
    gaps = [np.mean(np.sum((np.array(x) - 5) ** 2, axis=1)) for x in (traces.x, list(answers))]
    detail = f"{own:.2f} us against {other:.0f} us a replication; gaps {gaps[0]:g} and {gaps[1]:g}"
    report("R-SPLINE on a 4-d quadratic against PyMOSO", other / own, at_least=100, detail=detail)


def main():
    chosen = options(__doc__)
    logging.disable(logging.WARNING)  # SimOpt logs every near division by zero
    if not chosen.quick:
        whole_process(100)
    pin_to_cores(1)
    against_pymoso()
    warm_sweeps(1 if chosen.quick else 2)


if __name__ == "__main__":
    main()
