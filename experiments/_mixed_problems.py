"""Mixed problems with known optima, each written once for NumPy and JAX (`xp`).

A Choice is its index here. The noise is independent between points, so common random numbers give
no solver an edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimopt as jso
from jaxsimopt.engine.streams import hash_point


class Model(NamedTuple):
    variables: dict
    mean: Callable
    optimum: float
    noisy: Callable  # of the mean, a standard normal draw and `xp`

    def problem(self, order=None):
        """With `order`, the first Choice lists its values in that order."""
        variables, relabelled = dict(self.variables), None
        if order is not None:
            relabelled = next(n for n, v in variables.items() if isinstance(v, jso.Choice))
            variables[relabelled] = jso.Choice([variables[relabelled].values[i] for i in order])

        def exact(x):
            if relabelled:
                x = x | {relabelled: jnp.array(order)[x[relabelled]]}
            return self.mean(x, jnp)

        def oracle(x, key):
            point = jnp.concatenate([jnp.ravel(value).astype(float) for value in x.values()])
            draw = jax.random.normal(jax.random.fold_in(key, hash_point(point)))
            return self.noisy(exact(x), draw, jnp)

        return jso.Problem(oracle, jso.Mixed(variables), exact=exact, optimum=self.optimum)


def dispatch(x, xp):
    """Each rule has its own best settings, and the best rule is the worst at the middle."""
    centres = xp.array([[0.5, 0.5, 0.45], [0.25, 0.7, 0.6], [0.85, 0.2, 0.8], [0.4, 0.35, 0.2]])
    floors = xp.array([0.9, 0.5, 0.0, 0.7])
    place = xp.stack([x["threshold"], (xp.log10(x["rate"]) + 3) / 4, x["servers"] / 20])
    return floors[x["rule"]] + 6 * xp.sum((place - centres[x["rule"]]) ** 2)


def allocation(x, xp):
    """Shares with diminishing returns, whose best split is in proportion to the squared weights."""
    weights = xp.array([[3, 1, 1, 2, 1, 1], [1, 4, 2, 0, 1, 2], [2, 2, 2, 2, 1, 1]])[x["market"]]
    return 26**0.5 - xp.sum(weights * xp.sqrt(x["split"] + 1e-12)) + ((x["agents"] - 23) / 12) ** 2


def ripples(x, xp):
    """Ackley's function of three reals and three integers, with a toll for two choices."""
    z = xp.concatenate(
        [x["reals"] - xp.array([1.2, -2.1, 0.6]), x["wholes"] - xp.array([3, -2, 1])]
    )
    bowl = 20 - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(z**2)))
    tolls = xp.array([1.0, 2.0, 0.0, 0.6, 1.5])[x["first"]] + xp.array([0.8, 0.0, 1.6])[x["second"]]
    return bowl + np.e - xp.exp(xp.mean(xp.cos(2 * np.pi * z))) + tolls


def workshop(x, xp):
    """Three crews, an order size over five decades, and a machine that suits large orders."""
    setup, holding = xp.array([[40, 90, 250, 15], [1.0, 0.3, 0.05, 4.0]])[:, x["machine"]]
    ordering = (setup / x["order"] + holding * x["order"]) / 2
    return ordering + xp.sum(x["crews"] + xp.array([16, 49, 144]) / x["crews"]) / 4


def hills(x, xp):
    """Hartmann's function of three reals, whose axes a Choice turns, and two coupled integers."""
    rates = xp.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    peaks = xp.array(
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    )
    z = x["position"][(xp.arange(3) + x["turn"]) % 3]
    heights = xp.exp(-xp.sum(rates * (z[None] - peaks / 1e4) ** 2, axis=1))
    hartmann = -xp.sum(xp.array([1, 1.2, 3, 3.2]) * heights)
    a, b = x["counts"][0] - 31, x["counts"][1] - 12
    return (
        xp.array([0.85, 1.0, 0.7])[x["turn"]] * hartmann + ((a + b) ** 2 + 4 * (a - b) ** 2) / 3e3
    )


def _plus(deviation):
    return lambda mean, draw, xp: mean + deviation * draw


MODELS = {
    "dispatch": Model(
        {
            "threshold": jso.Real(0, 1),
            "rate": jso.Real(1e-3, 10, log=True),
            "servers": jso.Integer(1, 20),
            "rule": jso.Choice(["fifo", "edd", "spt", "slack"]),
        },
        dispatch, 0.0, _plus(0.3),
    ),
    "allocation": Model(
        {
            "split": jso.Shares(6),
            "agents": jso.Integer(1, 30),
            "market": jso.Choice(["north", "south", "east"]),
        },
        allocation, 0.0, _plus(0.2),
    ),
    "ripples": Model(
        {
            "reals": jso.Real(-5, 5, size=3),
            "wholes": jso.Integer(-5, 5, size=3),
            "first": jso.Choice(list("abcde")),
            "second": jso.Choice(list("xyz")),
        },
        ripples, 0.0, _plus(0.5),
    ),
    "workshop": Model(
        {
            "crews": jso.Integer(1, 25, size=3),
            "order": jso.Real(0.1, 1e4, log=True),
            "machine": jso.Choice(["lathe", "mill", "press", "bench"]),
        },
        workshop, 12.5**0.5 + 11.5, lambda mean, draw, xp: mean * xp.exp(0.1 * draw - 0.005),
    ),
    "hills": Model(
        {
            "position": jso.Real(0, 1, size=3),
            "counts": jso.Integer(0, 40, size=2),
            "turn": jso.Choice(["none", "left", "right"]),
        },
        hills, -3.86278, _plus(0.25),
    ),
}  # fmt: skip
HELD_OUT = ("workshop", "hills")  # from the fitting of the search's constants
