"""The runs behind the fixtures of release 0.2.0. Only names that it had may be used here.

They were written, with that release installed, by `python -m tests.released.cases_v0_2_0 FOLDER`.
"""

import contextlib
import itertools
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsimopt as jso
from tests.released import cases
from tests.released.cases import BOX, LATTICE, LIMITED_BOX, LIMITED_LATTICE, OPTIMUM, ORDERS, bowl

CALLS = 120  # the budget of a run that is kept in a folder
NAMED = jso.Mixed({"a": jso.Real(0, 10), "b": jso.Integer(0, 10), "rule": jso.Choice(["x", "y"])})


def named_bowl(x, key):
    return bowl(jnp.stack([x["a"], x["b"]]), key) + 5 * (x["rule"] == 0)


MIXED = jso.Problem(named_bowl, NAMED, x0={"a": 0, "b": 0, "rule": "x"}, name="mixed")
WIDE_BOX = BOX.replace(space=jso.Box([0, 0], [1e5, 1e5]))


def _runs():
    s = jso.solvers
    # The pairings that `solve` picked in 0.1.0 are left out, as one of each wrapper is enough.
    for name, run in cases.RUNS.items():
        if not name.startswith("Select-") or name == "Select-RSPLINE":
            yield name, *run
    yield "CMAES", s.CMAES(), LIMITED_BOX
    yield "BayesianSearch", s.BayesianSearch(), MIXED
    yield "Portfolio", s.Portfolio(s.NelderMead(), s.SPSA()), BOX
    # Each of these makes `Auto` compose other solvers.
    problems = {"box": BOX, "wide": WIDE_BOX, "limited": LIMITED_BOX, "lattice": LATTICE}
    problems |= {"limited-lattice": LIMITED_LATTICE, "mixed": MIXED, "orders": ORDERS}
    for name, problem in problems.items():
        yield f"Auto-{name}", s.Auto(), problem


RUNS = {name: (solver, problem) for name, solver, problem in _runs()}


def sweep(out, macroreps=3):
    """It has named variables, recorded scenarios, an optimum, reference points and a rival."""
    known = LATTICE.replace(exact=lambda x: jnp.sum((x - OPTIMUM) ** 2) + 0.18, optimum=0.18)
    record = pd.DataFrame({"a": [5.5, 6.0, 6.5], "b": [2, 3, 4]})
    oracle = jso.ScenarioOracle(lambda x, row: jnp.sum((x - row) ** 2), record)
    problems = [LIMITED_BOX, known, MIXED, BOX.replace(oracle=oracle, name="recorded")]
    solvers = {"random": jso.solvers.RandomSearch(), "rival": jso.HostSolver(stay)}
    return jso.sweep(problems, solvers, budget=200, macroreps=macroreps, checkpoints=4, out=out)


def stay(search):
    search.evaluate(search.x0, 2)
    return search.x0


class Simulator:
    """It counts its calls, and raises `KeyboardInterrupt` in place of the one numbered `stop`."""

    def __init__(self, stop=None):
        self.numbers, self.stop = itertools.count(), stop

    def __call__(self, x, rng):
        if next(self.numbers) == self.stop:
            raise KeyboardInterrupt
        return np.sum((x - OPTIMUM + 0.3 * rng.normal(size=2)) ** 2), x[0] - 8 + rng.normal()


def solve(out, simulator, budget=CALLS):
    problem = jso.Problem(jso.HostOracle(simulator), LATTICE.space, x0=[0, 0])
    return jso.solve(problem, budget=budget, out=out)


def write_fixtures(folder):
    facts = {}
    for name, (solver, problem) in RUNS.items():
        solver = solver.adapted_to(problem) if name.startswith("Auto") else solver
        state = solver.init(problem, jax.random.key(0), cases.BUDGET)
        while state.replications < cases.BUDGET / 2 and solver.step(problem, state).running:
            state = solver.step(problem, state)
        jso.save_state(folder / "states" / f"{name}.npz", state)
        facts[name] = {"replications": int(state.replications), "x": state.x.tolist()}
    lines = (f"{json.dumps(name)}: {json.dumps(fact)}" for name, fact in facts.items())
    (folder / "states.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    sweep(folder / "study").to_csv(folder / "study.csv")
    result = solve(folder / "finished", Simulator())
    answer = {"x": result.x.tolist(), "objective": result.objective.mean}
    (folder / "finished.json").write_text(json.dumps(answer) + "\n")
    with contextlib.suppress(KeyboardInterrupt):
        solve(folder / "unfinished", Simulator(stop=CALLS // 2))


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
