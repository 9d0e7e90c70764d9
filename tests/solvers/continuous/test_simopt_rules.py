"""The published trust regions against plain loops that are fed the same draws."""

import itertools
from collections import Counter

import jax
import numpy as np
import pytest

import jaxsimopt as jso
from jaxsimopt.solvers import ASTRODF, STRONG
from tests.released import stored
from tests.released.cases import BOX, BUDGET, OPTIMUM, RUNS
from tests.released.test_v0_1_0 import FOLDER

DRAWS = np.random.default_rng(0).normal(size=10**5)
PROBLEM = jso.Problem(lambda x, key: x[0], jso.Box([-400, -400], [400, 400]), x0=[0, 0])
AXES = np.vstack([np.zeros(2), np.eye(2), -np.eye(2)])


def valley(scale, noise):
    def outputs(x, count, offset=0):
        across, along = x[0] + 2 * x[1] - 9, x[0] - x[1] - 2
        value = np.sqrt(1 + across**2) + 0.2 * np.abs(along) + np.exp(-0.3 * x[1]) - 5
        return scale * (value + noise * (1 + 0.01 * x[0]) * DRAWS[offset : offset + count])

    return outputs


def iterations(solver, outputs):
    state = solver.init(PROBLEM, jax.random.key(0), 10**6)
    while True:
        before, asked = state.iteration, solver.ask(state)
        assert state.running
        rows = zip(
            np.asarray(asked.points, float),
            *map(np.asarray, (asked.counts, asked.offsets)),
            strict=True,
        )
        state = solver.tell(state, jso.Estimates.from_samples([outputs(*row) for row in rows]))
        if state.iteration != before:
            yield *state.x.tolist(), float(state.radius), int(state.replications)


def fit(values, radius):
    ahead, behind = values[1:3], values[3:]
    return (ahead - behind) / (2 * radius), (ahead + behind - 2 * values[0]) / radius**2


def cauchy(slope, curvature, radius):
    bend, steepness = curvature @ slope**2, np.linalg.norm(slope)
    share = 1 if bend <= 0 else min(1, steepness**3 / (radius * bend))
    step = -share * radius * slope / steepness
    return step, -slope @ step - curvature @ step**2 / 2


def plain_astrodf(outputs, seen):
    x, radius, spent, held, kappa = np.zeros(2), 10 ** (3 / 2), 0, 0, None

    def size(point, count, reach):
        count = max(count, least)
        while True:
            sample = outputs(point, count)
            scale = kappa or abs(sample.mean()) * np.sqrt(least) / reach
            needed = np.ceil(least * max(1, sample.var(ddof=1) / (scale * reach) ** 2))
            if count >= needed:
                return count, scale
            seen["more samples"] += 1
            count = int(min(needed, count + max(1, count // 20)))

    for k in itertools.count(1):
        least = int(np.ceil(5 * np.log10(10 + k) ** 1.1 - 1))
        if kappa is None:
            held, kappa = size(x, 0, radius)
            spent += held
        for reach in (radius * 0.85**j for j in itertools.count()):
            design = x + reach * AXES
            counts = [size(p, held * (i == 0), reach)[0] for i, p in enumerate(design)]
            spent, held = spent + sum(counts) - held, counts[0]
            values = np.array([outputs(p, n).mean() for p, n in zip(design, counts, strict=True)])
            slope, curvature = fit(values, reach)
            if reach <= 1000 * np.linalg.norm(slope):
                break
            seen["contraction"] += 1
        radius = min(max(10 * np.linalg.norm(slope), reach), radius)
        step, predicted = cauchy(slope, curvature, radius)
        trial, best = outputs(x + step, held), np.argmin(values)
        spent += held
        leads = values[best] < trial.mean() and values[0] - values[best] >= 0.1 * radius**2
        if leads or trial.var(ddof=1) / held > 0.75 * trial.mean() ** 2:
            seen["direct search"] += int(best > 0)
            ratio, x, held = float(best > 0), design[best], counts[best]
        elif (ratio := (values[0] - trial.mean()) / predicted) >= 0.1:
            seen["step"] += 1
            x = x + step
        radius *= 2.5 if ratio >= 0.8 else 1 if ratio >= 0.1 else 0.5
        yield *x, radius, spent


def plain_strong(outputs, seen):
    x, radius, size, spent, held = np.zeros(2), 2.0, 10, 0, 0
    while True:
        linear = radius > 1.2
        for passes in itertools.count(1):
            count = passes * size
            spent, held = spent + 6 * count - (held if held <= count else 0), count
            values = np.array([outputs(p, count).mean() for p in x + radius * AXES])
            slope, curvature = fit(values, radius)
            step, predicted = cauchy(slope, curvature * (not linear), radius)
            ratio = (values[0] - outputs(x + step, count).mean()) / predicted
            seen["linear" if linear else "quadratic" if passes == 1 else "inner loop"] += 1
            if ratio >= 0.01:
                x, radius = x + step, radius * (1.11 if ratio >= 0.3 else 1)
                break
            radius *= 0.9 if linear or passes > 1 else 1
            if linear:
                break
        size = int(np.ceil(1.01 * size))
        yield *x, radius, spent


@pytest.mark.parametrize(
    ("kind", "plain", "scale", "noise", "count", "branches"),
    [
        (ASTRODF, plain_astrodf, 100, 8, 12, {"more samples", "direct search", "step"}),
        (ASTRODF, plain_astrodf, 1e-3, 0.1, 6, {"contraction", "step"}),
        (STRONG, plain_strong, 1, 2, 23, {"linear", "quadratic", "inner loop"}),
    ],
)
def test_the_published_form_takes_a_plain_loops_steps(kind, plain, scale, noise, count, branches):
    outputs, seen = valley(scale, noise), Counter()
    expected = np.array(list(itertools.islice(plain(outputs, seen), count)))
    assert branches <= set(+seen)
    found = np.array(list(itertools.islice(iterations(kind.as_published(), outputs), count)))
    np.testing.assert_allclose(found[:, :3], expected[:, :3], rtol=2e-3, atol=1e-3)
    np.testing.assert_array_equal(found[:, 3], expected[:, 3])


def test_only_simopts_rules_calibrate_kappa():
    with pytest.raises(ValueError, match="simopt_rules=True"):
        ASTRODF(tolerance=None)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ASTRODF, STRONG])
def test_the_published_form_resumes_a_state_in_the_first_releases_layout(kind):
    state = stored.opened(FOLDER, kind.__name__, *RUNS[kind.__name__])
    end = jso.resume(kind.as_published(), BOX, state)
    assert state.iteration < end.iteration
    assert state.replications < end.replications <= BUDGET
    np.testing.assert_allclose(end.x, OPTIMUM, atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ASTRODF, STRONG])
def test_the_published_form_leaves_a_failing_start_and_stays_in_the_space(kind):
    def outputs(x, count):
        assert not count or np.all(np.abs(x) <= 4)
        return np.full(count, np.nan if x[0] > 1 else (x[0] + 1) ** 2 + x[1])

    solver = kind.as_published()
    problem = PROBLEM.replace(space=jso.Box([-4, -4], [4, 4]), x0=[4, 4])
    state = solver.init(problem, jax.random.key(0), 3000)
    while state.running:
        rows = map(outputs, np.asarray(state.request.points), np.asarray(state.request.counts))
        state = solver.tell(state, jso.Estimates.from_samples(list(rows)))
    np.testing.assert_allclose(state.x, [-1, -4], atol=0.05)
