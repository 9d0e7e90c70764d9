"""SPAS on the inventory problem: against a NumPy version, and as its budget grows."""

import json
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # both sides get one core

import jax
import numpy as np
from _timing import (
    in_fresh_process,
    options,
    peak_megabytes,
    pin_to_cores,
    report,
    timed,
    warm_seconds,
)
from scipy.spatial.distance import cdist

import jaxsimopt as jso

UPPER = np.array([1000.0, 2000.0])


def numpy_costs(points, rng):
    """Case 3, a replication at each point."""
    low, high = points.T
    position, total = high.copy(), 0
    for period, demand in enumerate(rng.exponential(200, (250, len(points)))):
        position = position - demand
        ordering = position < low
        if period >= 50:
            total += np.maximum(position, -10 * position) + ordering * (100 + high - position)
        position = np.where(ordering, high, position)
    return total / 200


def numpy_spas(budget, rng):
    """The paper's listing, with one dense solve an iteration at the archive's true size."""
    points, values, centre, k = np.zeros((0, 2)), np.zeros(0), UPPER / 2, 0
    while len(points) < budget:
        k += 1
        others = points - centre
        lengths = np.linalg.norm(others, axis=1)
        normals = np.vstack([others, np.eye(2), -np.eye(2)])
        levels = np.concatenate([lengths**2 / 2 + lengths, UPPER - centre, centre])

        def reach(offset, direction, normals=normals, levels=levels):
            rates, room = normals @ direction, np.maximum(levels - normals @ offset, 0)
            return np.min(room[rates > 0] / rates[rates > 0], initial=np.inf)

        size, walk = min(max(4, int(np.ceil(k**0.5))), budget - len(points)), [np.zeros(2)]
        for direction in rng.normal(size=(50 + size, 2)):
            length = rng.uniform(-reach(walk[-1], -direction), reach(walk[-1], direction))
            walk.append(walk[-1] + length * direction)
        batch = centre + walk[-size:]
        points, values = np.vstack([points, batch]), np.append(values, numpy_costs(batch, rng))

        distances = cdist(points, points)
        within = distances <= 25 / (k + 1) ** 0.245
        overall, new = within @ values / within.sum(axis=1), within[:, -size:]
        recent = np.where(
            new.any(axis=1), new @ values[-size:] / np.maximum(new.sum(1), 1), overall
        )
        memory = np.log(100) / np.log(100 + k)
        estimates = memory * overall + (1 - memory) * recent
        weights = np.linalg.solve(distances**3 + 1e-9 * np.eye(len(points)), estimates)

        ends, radius = np.array(walk[-4:]), np.std(walk[-size - 1 :], axis=0).max()
        for step in range(40):
            gaps = (centre + ends)[:, None] - points[None]
            slopes = np.einsum("n,sn,snd->sd", weights, np.linalg.norm(gaps, axis=2), gaps)
            for end, slope in zip(ends, slopes, strict=True):
                direction = -slope / (np.linalg.norm(slope) + 1e-300)
                end += direction * min(0.4 * radius * 0.9**step, reach(end, direction))
        centre = centre + ends[np.argmin(cdist(centre + ends, points) ** 3 @ weights)]
    return centre


def runner(solver, budget):
    problem = jso.problems.inventory(3)
    return lambda: jso.run(solver, problem, jax.random.key(0), budget).x


def main():
    chosen = options(__doc__)
    pin_to_cores(1)
    if chosen.child:
        budget = json.loads(chosen.child)["budget"]
        short, long = (runner(jso.solvers.SPAS(), n) for n in (budget, 10 * budget))
        first = timed(short)[0]
        print(json.dumps([first, *warm_seconds(short, long), peak_megabytes()]))
        return
    budget = 200 if chosen.quick else 1000
    first, short, long, megabytes = in_fresh_process(__file__, budget=budget)
    reference = timed(lambda: numpy_spas(budget, np.random.default_rng(0)))[0]
    detail = f"{short:.3f} s against {reference:.2f} s; the first call took {first:.1f} s"
    report(
        f"SPAS() over NumPy, {budget:,} replications", reference / short, at_least=5, detail=detail
    )
    report("SPAS() at ten times the budget: time", long / short, at_most=15, detail=f"{long:.3f} s")
    report("SPAS() at ten times the budget: memory, in GB", megabytes / 1024, at_most=1)
    with jax.enable_x64(True):
        published = runner(jso.solvers.SPAS.as_published(ball_radius=25.0), budget)
        (seconds,) = warm_seconds(published, repeats=1)
    report("SPAS.as_published() over NumPy", reference / seconds, detail=f"{seconds:.2f} s")


if __name__ == "__main__":
    main()
