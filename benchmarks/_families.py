"""Generated problems with known means: a shape, a kind of noise, a space and a budget.

A third of the families are set aside. Those are run only to report, never to choose a
default. An instance is drawn from a seed, and its numbers are leaves, so all share one program.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxsimopt as jso
from jaxsimopt.engine.streams import hash_point

# A shape maps y, the offset from the optimum, to a value whose least is 0.


def _spread(y, decades):
    return y * 10.0 ** np.linspace(0, decades, len(y))


def bowl(y):
    return jnp.sum(y**2)


def ellipsoid(y):
    return jnp.sum(_spread(y, 2) ** 2) / 100


def cigar(y):
    return y[0] ** 2 + 300 * jnp.sum(y[1:] ** 2)


def banana(y):
    y = y / 2 + 1
    return jnp.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2)


def sharp_ridge(y):
    return y[0] ** 2 + 20 * jnp.sqrt(jnp.sum(y[1:] ** 2) + 1e-12)


def kinks(y):
    return jnp.sum(_spread(jnp.maximum(4 * y, -y), 0.5))


def lopsided(y):
    return jnp.sum(jnp.expm1(jnp.minimum(y, 30)) - y)


def steps(y):
    return jnp.sum(jnp.floor(jnp.abs(_spread(y, 0.5)) + 0.5) ** 2)


def terraces(y):
    return jnp.floor(2 * jnp.sqrt(jnp.sum(_spread(y, 0.7) ** 2)))


def crater(y):
    return -10 * jnp.expm1(-jnp.mean(y**2) / 2)


def ripples(y):
    return jnp.sum(y**2 + 6 * jnp.sin(np.pi * y) ** 2)


def funnel(y):
    return -20 * jnp.expm1(-0.4 * jnp.sqrt(jnp.mean(y**2) + 1e-12)) + 3 * jnp.mean(
        jnp.sin(4 * y) ** 2
    )


def peaks(y):
    rng = np.random.default_rng(len(y))
    centres = np.vstack([np.zeros(len(y)), rng.uniform(-4, 4, (15, len(y)))])
    heights = np.concatenate([[10], rng.uniform(3, 8, 15)])
    return 10 - jnp.max(heights * jnp.exp(-jnp.mean((y[None] - centres) ** 2, axis=1) / 2))


def explosive(y):
    """As a queue's wait does, it passes all bounds just beside the optimum."""
    load = jnp.sum(y) / len(y) ** 0.5
    wait = 1 / jnp.maximum(1 - load, 1e-3) - 1 - jnp.minimum(load, 1 - 1e-3)
    return jnp.sum(y**2) / 4 + wait + 1e6 * jnp.maximum(load - 1, 0) ** 2


def walled(y):
    return jnp.sum(_spread(y, 0.5) ** 2) + 1e9 * (jnp.max(y[:2]) > 0.4)


def fenced(y):
    """A fine applies outside a ball, whose edge passes near the optimum."""
    return jnp.sum(jnp.abs(y) ** 1.5) + 1e4 * (jnp.mean((y - 1.5) ** 2) > 3)


def mesa(y):
    """Too much of any one variable has no further effect."""
    return jnp.sum(_spread(jnp.minimum(y, 2.5), 0.5) ** 2)


def chained(y):
    return jnp.sum(_spread(jnp.abs(y), 0.5)) + 2 * jnp.sum(jnp.abs(jnp.diff(y)))


def weighted(y):
    return jnp.sum(_spread(jnp.abs(y), 1))


# A noise maps the shape, y, and two keys to one replication whose mean is the shape's value. The
# first key is common to all points, and the second is the point's own.


def additive(shape, y, level, common, own):
    return shape(y) + level * jax.random.normal(own)


def mostly_common(shape, y, level, common, own):
    return shape(y) + level * (jax.random.normal(common) + 0.1 * jax.random.normal(own))


def random_slope(shape, y, level, common, own):
    """Smooth in y on common random numbers, and skewed."""
    return shape(y) + level * jnp.sum((y + 1) * (jax.random.exponential(common, y.shape) - 1))


def multiplicative(shape, y, level, common, own):
    return (shape(y) + 0.1) * jnp.exp(level * jax.random.normal(own) - level**2 / 2) - 0.1


def heavy(shape, y, level, common, own):
    normals = jax.random.normal(own, (3,))
    return shape(y) + level * normals[0] / jnp.sqrt(jnp.mean(normals[1:] ** 2))  # Student, 2


def pareto(shape, y, level, common, own):
    return shape(y) + level * (jnp.exp(jax.random.exponential(own) / 1.5) - 3)


def rare_cost(shape, y, level, common, own):
    """The usual outcome misleads: it is least elsewhere, and a rare cost makes up the mean."""
    chance = 0.1 * jax.nn.sigmoid(jnp.sum(y) / len(y) ** 0.5)
    return shape(y) + level * ((jax.random.uniform(own) < chance) - chance)


def coin(shape, y, level, common, own):
    return 1.0 * (jax.random.uniform(own) < _chance(shape(y), level))


def common_coin(shape, y, level, common, own):
    return 1.0 * (jax.random.uniform(common) < _chance(shape(y), level))


def _chance(value, level):
    return 0.1 + 0.85 * value / (value + level)


@dataclasses.dataclass(frozen=True)
class Family:
    """`space` is "box", "decades", "open", "limited", or the number of values of an integer."""

    shape: Callable
    noise: Callable
    level: float
    space: str | int
    dimension: int
    budget: int
    rotated: bool = False
    constraints: int = 0

    @property
    def name(self):
        space = f"{self.space} values" if isinstance(self.space, int) else self.space
        parts = ["rotated " * self.rotated + self.shape.__name__, self.noise.__name__]
        parts += [f"{self.dimension} x {space}", *["constrained"] * bool(self.constraints)]
        return ", ".join(parts).replace("_", " ")

    def problem(self, seed=0):
        rng, size = np.random.default_rng([seed, zlib.crc32(self.name.encode())]), self.dimension
        space, centre, unit = self._placed(rng)
        turn = stats.ortho_group.rvs(size, random_state=rng) if self.rotated else np.eye(size)
        numbers = {"centre": centre, "turn": turn / unit[None]}
        x0 = None
        if self.space == "open":
            x0 = centre * rng.uniform(0.3, 3, size)
        optimum = 0.0
        if self.constraints:
            numbers["normals"] = rng.uniform(0.2, 1, (self.constraints, size)) / size**0.5
            x0 = np.asarray(space.lower)
        numbers = {name: np.asarray(value, np.float32) for name, value in numbers.items()}
        if self.constraints:
            optimum = self._constrained_optimum(numbers, space)
        oracle, exact = Partial(_replication(self), numbers), Partial(_mean(self), numbers)
        return jso.Problem(oracle, space, x0=x0, exact=exact, optimum=optimum, name=self.name)

    def _placed(self, rng):
        """The space, the optimum, and the length of a unit of y along each axis."""
        size, share = self.dimension, rng.uniform(0.15, 0.85, self.dimension)
        if self.constraints:
            share = 0.2 + share / 3
        if isinstance(self.space, int):
            top = self.space - 1
            unit = np.full(size, max(top / 10, 1))
            return jso.Lattice([0] * size, top), np.round(share * top), unit
        if self.space == "decades":
            return jso.Box([1e-4] * size, 1e4), 8 * share - 4, np.full(size, 0.8)
        widths = 10 ** rng.uniform(-1, 3, size)
        if self.space == "open":
            return jso.Box([0] * size, np.inf), widths, widths / 3
        return jso.Box([0] * size, widths), share * widths, widths / 10

    def _offset(self, numbers, x):
        x = jnp.log10(x) if self.space == "decades" else x.astype(float)
        return numbers["turn"] @ (x - numbers["centre"])

    def _constrained_optimum(self, numbers, space):
        normals = numbers["normals"].astype(float)
        if isinstance(self.space, int):
            axes = np.meshgrid(*[np.arange(self.space)] * self.dimension)
            y = (np.stack(axes, -1).reshape(-1, self.dimension) - numbers["centre"]) @ numbers[
                "turn"
            ].T
            y = y[np.all(y @ normals.T >= _DEMAND, axis=1)]
            return float(jax.vmap(self.shape)(y).min())
        with jax.enable_x64(True):
            value = jax.jit(jax.value_and_grad(self.shape))
            return optimize.minimize(
                lambda y: tuple(map(np.asarray, value(y))),
                np.full(self.dimension, 3.0),
                jac=True,
                constraints=optimize.LinearConstraint(normals, _DEMAND),
            ).fun


_DEMAND = 2.0


@functools.cache
def _replication(family):
    def replication(numbers, x, key):
        y, own = family._offset(numbers, x), jax.random.fold_in(key, hash_point(x))
        value = family.noise(family.shape, y, family.level, key, own)
        if not family.constraints:
            return value
        draws = jax.random.normal(jax.random.fold_in(key, 1), (family.constraints,))
        return value, _DEMAND - numbers["normals"] @ y + 0.5 * draws

    return replication


@functools.cache
def _mean(family):
    def mean(numbers, x):
        y = family._offset(numbers, x)
        value = family.shape(y)
        if family.noise in (coin, common_coin):
            return _chance(value, family.level) - _chance(0, family.level)
        return (value, _DEMAND - numbers["normals"] @ y) if family.constraints else value

    return mean


FOR_TUNING = [
    Family(ellipsoid, additive, 0.1, "box", 8, 4000, rotated=True),
    Family(banana, multiplicative, 0.3, "box", 8, 8000),
    Family(ellipsoid, random_slope, 0.5, "box", 20, 10_000, rotated=True),
    Family(sharp_ridge, additive, 1.0, "box", 3, 1000, rotated=True),
    Family(steps, additive, 0.5, "box", 8, 2000),
    Family(crater, additive, 1.0, "box", 3, 500),
    Family(bowl, heavy, 2.0, "box", 8, 2000),
    Family(bowl, coin, 10.0, "box", 3, 2000),
    Family(lopsided, additive, 3.0, "box", 20, 20_000),
    Family(kinks, random_slope, 1.0, "open", 8, 1000),
    Family(bowl, rare_cost, 100.0, "box", 3, 10_000),
    Family(bowl, multiplicative, 0.2, "decades", 3, 1000, rotated=True),
    Family(ripples, additive, 0.3, "box", 3, 5000),
    Family(peaks, mostly_common, 1.0, "box", 3, 2000),
    Family(ripples, random_slope, 0.2, "box", 8, 20_000, rotated=True),
    Family(explosive, multiplicative, 0.5, "box", 8, 3000),
    Family(lopsided, mostly_common, 1.0, "box", 3, 100, rotated=True),
    Family(kinks, additive, 1.0, "box", 8, 300),
    Family(weighted, additive, 3.0, 2, 50, 5000),
    Family(chained, mostly_common, 5.0, 11, 50, 10_000),
    Family(cigar, additive, 0.1, 1001, 4, 3000, rotated=True),
    Family(ripples, additive, 1.0, 101, 4, 5000),
    Family(ellipsoid, heavy, 1.0, 21, 10, 3000, rotated=True),
    Family(kinks, random_slope, 1.0, 41, 10, 400),
    Family(lopsided, additive, 1.0, "box", 8, 10_000, constraints=2),
    Family(bowl, mostly_common, 2.0, 21, 4, 10_000, rotated=False, constraints=2),
    Family(bowl, multiplicative, 1.0, "box", 20, 10_000),
    Family(peaks, additive, 0.5, 31, 4, 1500),
    Family(walled, additive, 0.5, "open", 5, 2000),
]
SET_ASIDE = [
    Family(cigar, multiplicative, 0.5, "box", 12, 10_000, rotated=True),
    Family(banana, additive, 0.5, "box", 5, 3000, rotated=True),
    Family(terraces, mostly_common, 2.0, "box", 5, 1500, rotated=True),
    Family(kinks, pareto, 1.0, "box", 5, 5000),
    Family(crater, common_coin, 5.0, "box", 5, 4000),
    Family(kinks, additive, 0.3, "decades", 5, 2500),
    Family(funnel, multiplicative, 0.1, "box", 12, 12_000, rotated=True),
    Family(explosive, additive, 0.3, "box", 2, 150),
    Family(chained, multiplicative, 0.05, 2, 100, 10_000),
    Family(sharp_ridge, mostly_common, 1.0, 10_001, 6, 6000, rotated=True),
    Family(funnel, additive, 0.5, 61, 6, 6000),
    Family(ellipsoid, multiplicative, 0.2, "box", 5, 8000, constraints=3),
    Family(bowl, additive, 2.0, 21, 40, 8000),
    Family(fenced, multiplicative, 0.2, "box", 4, 2000, rotated=True),
    Family(mesa, mostly_common, 1.0, "open", 4, 1500),
]
