"""The runs behind the stored fixtures. Only names that release 0.1.0 had may be used here.

To write a release's fixtures, install that release and run `python tests/released/cases.py FOLDER`.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsimopt as jso

BUDGET = 2000
OPTIMUM = np.array([6, 3])  # the start, (0, 0), is 45 worse


def bowl(x, key):
    return jnp.sum((x - OPTIMUM + 0.3 * jax.random.normal(key, (2,))) ** 2)


def limited_bowl(x, key):
    return bowl(x, key), x[0] - 8 + 0.3 * jax.random.normal(jax.random.fold_in(key, 1))


def misplaced(x, key):
    return jnp.sum(jnp.abs(x - jnp.array([2, 0, 3, 1]))) + 0.1 * jax.random.normal(key)


BOX = jso.Problem(bowl, jso.Box([0, 0], [10, 10]), x0=[0, 0], name="box")
LATTICE = jso.Problem(bowl, jso.Lattice([0, 0], [10, 10]), x0=[0, 0], name="lattice")
LIMITED_BOX = BOX.replace(oracle=limited_bowl, name="limited box")
LIMITED_LATTICE = LATTICE.replace(oracle=limited_bowl, name="limited lattice")
ORDERS = jso.Problem(misplaced, jso.Permutations(4), name="orders")


def _runs():
    s, candidates = jso.solvers, [[0, 0], [6, 3], [6, 4], [5, 3], [9, 9]]
    pathwise = s.GradientDescent(gradients="pathwise")
    differences = s.GradientDescent(gradients="finite_differences")
    survey = s.RandomSearch(confirm=False, local_share=0.5)
    for kind in (s.ASTRODF, s.NelderMead, s.PAS, s.RandomSearch, s.SPAS, s.SPSA, s.STRONG):
        yield kind.__name__, kind(), BOX
    for kind in (s.AdaptiveSSGD, s.Annealing, s.SSGD, s.SteepestDescent):
        yield kind.__name__, kind(), LATTICE
    for kind in (s.CgRSPLINE, s.COMPASS, s.RSPLINE):
        yield kind.__name__, kind(), LIMITED_LATTICE
    yield "GradientDescent", differences, LIMITED_BOX
    yield "GradientDescent-adam", pathwise.replace(optimizer=optax.adam(0.1)), BOX
    yield "Annealing-stopping", s.Annealing(stopping=jso.variable_sample.TTest(400)), ORDERS
    yield "CgRSPLINE-published", s.CgRSPLINE.as_published(), LIMITED_LATTICE
    yield "KimNelson", s.KimNelson(candidates, 0.01, first_stage=300), LATTICE
    yield "OCBA", s.OCBA(candidates), LATTICE
    yield "Multistart", s.Multistart(s.SPSA()), BOX
    yield "Chain", s.Chain(s.SPSA(), s.NelderMead(), share=0.7), BOX
    # What `solve` picks.
    yield "Select-pathwise", s.Select(pathwise), LIMITED_BOX
    yield "Select-differences", s.Select(differences), BOX
    yield "Select-RandomSearch", s.Select(s.RandomSearch()), LIMITED_BOX
    yield "Select-SPAS", s.Select(s.SPAS()), BOX
    yield "Select-SPSA", s.Select(s.SPSA()), BOX
    yield "Select-RSPLINE", s.Select(s.RSPLINE()), LIMITED_LATTICE
    yield "Select-Chain-SPAS", s.Select(s.Chain(s.SPAS(), differences, share=0.4)), BOX
    yield "Select-Chain-RandomSearch", s.Select(s.Chain(survey, pathwise, share=0.1)), BOX


RUNS = {name: (solver, problem) for name, solver, problem in _runs()}


def sweep(out, macroreps=3):
    known = LATTICE.replace(exact=lambda x: jnp.sum((x - OPTIMUM) ** 2) + 0.18, optimum=0.18)
    solvers = {"descent": jso.solvers.GradientDescent(), "spline": jso.solvers.RSPLINE()}
    return jso.sweep(
        [LIMITED_BOX, known], solvers, budget=400, macroreps=macroreps, checkpoints=4, out=out
    )


def write_fixtures(folder):
    facts = {}
    for name, (solver, problem) in RUNS.items():
        state = solver.init(problem, jax.random.key(0), BUDGET)
        while state.replications < BUDGET / 2 and solver.step(problem, state).running:
            state = solver.step(problem, state)
        jso.save_state(folder / "states" / f"{name}.npz", state)
        facts[name] = {"replications": int(state.replications), "x": state.x.tolist()}
    lines = (f"{json.dumps(name)}: {json.dumps(fact)}" for name, fact in facts.items())
    (folder / "states.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    sweep(folder / "study").to_csv(folder / "study.csv")


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
