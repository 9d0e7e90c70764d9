"""How a sweep's time and memory grow with its runs, budget, dimension, cores and grid.

Each size runs in a process of its own, so that its peak memory is its own. Times are warm.
"""

import json
import logging
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from _timing import in_fresh_process, options, peak_megabytes, pin_to_cores, report, timed

import jaxsimopt as jso


def bowl(x, key):
    return jnp.sum((x - 3 + jax.random.normal(key, x.shape)) ** 2)


def measure(job, runs, budget, cores=2, dimension=10):
    pin_to_cores(cores)
    problem, solver = {
        "flowline": lambda: (jso.problems.flowline(), jso.solvers.CgRSPLINE()),
        "inventory": lambda: (jso.problems.inventory(), jso.solvers.SPSA()),
        "bowl": lambda: (jso.Problem(bowl, jso.Box([-9] * dimension, 9)), jso.solvers.SPSA()),
    }[job]()
    size = min(runs // 2, 250)
    settings = {"batch_size": size, "checkpoints": 10}
    with tempfile.TemporaryDirectory() as folder:
        jso.sweep(problem, solver, budget=100, macroreps=size, out=f"{folder}/warm", **settings)
        seconds, _ = timed(
            lambda: jso.sweep(
                problem, solver, budget=budget, macroreps=runs, out=f"{folder}/timed", **settings
            )
        )
    return {"seconds": seconds, "megabytes": peak_megabytes()}


def growth(what, small, large, time_limit):
    small, large = (in_fresh_process(__file__, **size) for size in (small, large))
    for quantity, unit, limit in (("seconds", "s", time_limit), ("megabytes", "MB", 1.2)):
        detail = f"{small[quantity]:.1f} to {large[quantity]:.1f} {unit}"
        name = "time" if unit == "s" else "peak memory"
        report(f"{name}, {what}", large[quantity] / small[quantity], at_most=limit, detail=detail)


def cores(what, **size):
    one, two = (in_fresh_process(__file__, **size, cores=count)["seconds"] for count in (1, 2))
    report(
        f"two cores against one, {what}",
        one / two,
        at_least=1.6,
        detail=f"{one:.1f} to {two:.1f} s",
    )


def grid_compiles():
    records = []
    handler = logging.Handler()
    handler.emit = records.append
    logging.getLogger("jax").handlers = [handler]
    jax.config.update("jax_log_compiles", True)
    settings = jso.grid(jso.solvers.SPSA, step_size=np.geomspace(0.01, 10, 100))
    jso.sweep(jso.problems.inventory(), settings, budget=200, macroreps=8)
    compiles = sum("Compiling jit(_advance)" in record.getMessage() for record in records)
    report("compiles for a grid of 100 settings", compiles, at_most=1)


def main():
    chosen = options(__doc__)
    if chosen.child:
        print(json.dumps(measure(**json.loads(chosen.child))))
        return
    inventory = {"job": "inventory", "runs": 1000, "budget": 200 if chosen.quick else 1000}
    growth("1,000 to 10,000 runs", inventory, inventory | {"runs": 10_000}, 11)
    cores("4,000 SPSA runs on inventory", **inventory | {"runs": 4000})
    if not chosen.quick:
        flowline = {"job": "flowline", "runs": 16, "budget": 3000}
        growth(
            "tenfold budget, cgR-SPLINE on flowline", flowline, flowline | {"budget": 30_000}, 11
        )
        cores("cgR-SPLINE on flowline", **flowline | {"runs": 32, "budget": 5000})
        bowls = {"job": "bowl", "runs": 1000, "budget": 1000}
        growth("10 to 100 coordinates", bowls, bowls | {"dimension": 100}, 11)
    grid_compiles()


if __name__ == "__main__":
    main()
