"""What a new user waits for: each solver's compile, a repeated command, and a host loop's step."""

import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
from _timing import options, report, timed

import jaxsimopt as jso
from jaxsimopt.core.solver import REGISTRY

COMMAND = "solve bus_scheduling --budget 10000"


def bowl(x, key):
    return jnp.sum((x - 3.0) ** 2) + jax.random.normal(key)


def compile_times():
    problems = [jso.Problem(bowl, kind([0] * 4, 9)) for kind in (jso.Box, jso.Lattice)]
    for problem in problems:
        jso.solve(problem, jso.solvers.RandomSearch(), budget=100)  # start JAX and the estimator
    print("Seconds to compile a solve of a 4-d bowl, and then to run 1,000 replications:")
    for name, kind in sorted(REGISTRY.items()):
        problem = next(problem for problem in problems if not kind().mismatch(problem))
        problem = problem.replace(
            oracle=lambda x, key: bowl(x, key)
        )  # a new function compiles anew
        cold, warm = (timed(lambda: jso.solve(problem, kind(), budget=1000))[0] for _ in range(2))  # noqa: B023
        print(f"  {name:<18}{cold - warm:>6.1f}{warm:>9.3f}", flush=True)


def repeated_command():
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "jaxsimopt", *COMMAND.split()],
                env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
                check=True,
                capture_output=True,
            )
            seconds.append(time.perf_counter() - began)
    detail = "{:.1f} s, then {:.1f} s".format(*seconds)
    report(f"`{COMMAND}` run again", seconds[0] / seconds[1], at_least=3, detail=detail)


def host_step(steps=2000):
    problem = jso.Problem(jso.HostOracle(lambda x, rng: x[0]), jso.Box([0] * 10, 9))
    settings = {"budget": 2 * steps, "post_replications": 2}
    _, warm = (
        timed(lambda: jso.solve(problem, jso.solvers.SPSA(), **settings))[0] for _ in range(2)
    )
    report("a host step of SPSA, as a share of 1 ms", 1e3 * warm / steps, at_most=1)


def main():
    quick = options(__doc__).quick
    repeated_command()
    host_step()
    if not quick:
        compile_times()


if __name__ == "__main__":
    main()
