"""How often `find_roots` misses a root while stating that it is unlikely to have."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from _common import options, save_figure, save_table
from scipy import stats

import jaxsimopt as jso

BUDGET, SMALL = 100_000, 0.05


def normal(key, *shape):
    return jax.random.normal(key, shape)


def additive(mean, noise=1.0):
    return lambda x, key: mean(x) + noise * normal(key, len(x))


def line(*roots):
    return np.reshape(roots, (-1, 1))


def turned(x):
    """A fold along one diagonal, and a slope along the other."""
    along, across = x[0] + x[1], x[0] - x[1]
    fold = 0.5 * (along**3 - along)
    return jnp.array([fold + across, 2 * across - fold])


# name: the oracle, the bounds, and the true roots
TUNED = {
    "easy": (additive(lambda x: x**2 - 4), (-5, 5), line(-2, 2)),
    "sine": (additive(jnp.sin, 0.3), (-1, 14), line(*np.pi * np.arange(5))),
    "shallow": (additive(lambda x: 0.5 * (x**3 - x)), (-2, 2), line(-1, 0, 1)),
    "very shallow": (additive(lambda x: 0.15 * (x**3 - x)), (-2, 2), line(-1, 0, 1)),
    "close pair": (
        additive(lambda x: (x + 2) * ((x - 1) ** 2 - 0.04)),
        (-3, 3),
        line(-2, 0.8, 1.2),
    ),
    "wide box": (additive(lambda x: x**3 - x, 0.1), (-300, 300), line(-1, 0, 1)),
    "99% quantile": (lambda x, key: (normal(key) <= x) - 0.99, (-5, 5), line(stats.norm.ppf(0.99))),
    "90% quantile, wide box": (
        lambda x, key: (normal(key) <= x) - 0.9,
        (-100, 100),
        line(stats.norm.ppf(0.9)),
    ),
    "random slope": (lambda x, key: x**3 - (0.16 + normal(key)) * x, (-2, 2), line(-0.4, 0, 0.4)),
    "rare shock": (
        lambda x, key: x**3 - x + 50 * (jax.random.uniform(key) < 0.02) - 1,
        (-2, 2),
        line(-1, 0, 1),
    ),
    "shallow, 2-d": (additive(turned), ([-2, -2], [2, 2]), line(-0.5, 0, 0.5).repeat(2, axis=1)),
    "two quantiles": (
        lambda x, key: (normal(key, 2) <= x) - jnp.array([0.5, 0.9]),
        ([-10, -10], [10, 10]),
        np.array([[0, stats.norm.ppf(0.9)]]),
    ),
}
# These played no part in setting any constant.
HELD_OUT = {
    "skewed quartic": (
        lambda x, key: 0.3 * (x**2 - 1) * (x**2 - 2.25) + jax.random.exponential(key) - 1,
        (-3, 3),
        line(-1.5, -1, 1, 1.5),
    ),
    "circle and line": (
        additive(lambda x: jnp.array([x @ x - 1, x[1] - 0.96]), 0.3),
        ([-2, -2], [2, 2]),
        np.array([[-0.28, 0.96], [0.28, 0.96]]),
    ),
    "two-sided quantile": (
        lambda x, key: (jax.random.exponential(key) <= x**2) - 0.95,
        (-6, 6),
        np.sqrt(np.log(20)) * line(-1, 1),
    ),
    "chirp": (
        additive(lambda x: jnp.sin(x**2), 0.2),
        (1, 7),
        line(*np.sqrt(np.pi * np.arange(1, 16))),
    ),
    "logistic fixed points": (
        lambda x, key: jnp.tanh(1.5 * x) - x + 0.7 * jax.random.t(key, 5.0),
        (-4, 4),
        0.858560 * line(-1, 0, 1),
    ),
    "3-d": (
        additive(lambda x: jnp.array([x[0] ** 2 - 0.25, x[1] - x[0] * x[2], x[2] ** 2 - 1])),
        ([-2] * 3, [2] * 3),
        np.array([[a, a * c, c] for a in (-0.5, 0.5) for c in (-1, 1)]),
    ),
}


def missed(roots, stderr, truth):
    """Whether some true root has no reported root of its own within five standard errors."""
    if len(roots) < len(truth):
        return True
    near = np.all(np.abs(roots[:, None] - truth[None]) <= 5 * stderr[:, None] + 1e-3, axis=2)
    return not near.any(axis=0).all()


def trial(system, runs, budget=BUDGET, **settings):
    oracle, bounds, truth = system
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        results = [
            jso.find_roots(oracle, jso.Box(*bounds), budget=budget, seed=seed, **settings)
            for seed in range(runs)
        ]
    lost = np.array([missed(result.roots, result.stderr, truth) for result in results])
    as_many = np.array([len(result.roots) == len(truth) for result in results])
    small = np.array([result.miss_probability < SMALL for result in results])
    return {
        "runs": runs,
        "exact set": np.sum(~lost & as_many),
        "missed a root": lost.sum(),
        "stated under 0.05": small.sum(),
        "of those, missed": np.sum(small & lost),
        "said singular": sum(len(result.unresolved) > 0 for result in results),
        "budget used": round(np.mean([result.replications for result in results]) / budget, 2),
    }


def main():
    arguments = options(__doc__, __file__)
    systems, runs = (
        ({"shallow": TUNED["shallow"]}, 3) if arguments.quick else (TUNED | HELD_OUT, 50)
    )
    table = pd.DataFrame(
        {"system": name, "held out": name in HELD_OUT} | trial(system, runs)
        for name, system in systems.items()
    )
    save_table(table, arguments.out, "calibration")
    columns = ["stated under 0.05", "missed a root", "of those, missed"]
    ax = table.set_index("system")[columns].plot.barh(xlabel=f"runs of {runs}", figsize=(7, 8))
    save_figure(ax.figure, arguments.out, "calibration")


if __name__ == "__main__":
    main()
