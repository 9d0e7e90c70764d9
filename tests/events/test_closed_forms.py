"""Models made of the parts, against queueing theory."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import exponential, split

import jaxsimopt as jso
from jaxsimopt import events as ev

ARRIVAL, DEPARTURE, GIVING_UP = range(3)
WARMUP, HORIZON, REPLICATIONS = 50.0, 450.0, 96
pytestmark = pytest.mark.optimised


def station(x, key):
    """x is the servers, the room to wait and the patience in tenths. Service has mean 1."""
    servers, room, patience = x[0], x[1], jnp.where(x[2] > 0, x[2] / 10, jnp.inf)
    gaps, work, tempers = (ev.Stream(own, exponential) for own in split(key, 3))

    def step(state, calendar, event):
        pool, queue, waits, lost, waiting = state
        who, new, now = event.data, event.kind == ARRIVAL, event.time
        calendar = calendar.schedule(gaps.at(who) / 2, ARRIVAL, who + 1, when=new)
        pool = pool.release(when=event.kind == DEPARTURE)
        joins = new & (pool.free | (queue.length < room))
        queue = queue.push((who, now), when=joins)
        calendar = calendar.schedule(
            patience * (tempers.at(who) + 1e-9), GIVING_UP, who, when=joins
        )
        left, queue = queue.remove(lambda item: item[0] == who, when=event.kind == GIVING_UP)
        starts = pool.free & ~queue.empty
        (first, since), queue = queue.pop(when=starts)
        calendar = calendar.cancel(lambda e: (e.kind == GIVING_UP) & (e.data == first), when=starts)
        calendar = calendar.schedule(work.at(first), DEPARTURE, when=starts)
        waits = waits.add(now - since, now, when=starts)
        lost = lost.add(~starts, now, when=starts | left | (new & ~joins))
        waiting = waiting.update(queue.length, now)
        return (pool.seize(when=starts), queue, waits, lost, waiting), calendar

    tallies = ev.Tally(WARMUP), ev.Tally(WARMUP), ev.TimeAverage(WARMUP)
    state = ev.Servers(servers), ev.Queue(60, like=(0, ev.Time())), *tallies
    calendar = ev.Calendar(24, like=0).schedule(0.0, ARRIVAL, 0)
    (_, _, waits, lost, waiting), calendar = ev.run(step, state, calendar, horizon=HORIZON)
    return waits.mean, [lost.mean, waiting.mean(calendar.now)]


STATION = jso.Problem(station, jso.Lattice([1, 0, 0], [9, 99, 99]))


def agrees(summary, expected):
    return np.all(np.abs(summary.mean - np.array(expected)) <= 4 * summary.stderr + 1e-12)


def birth_and_death(servers, room, patience):
    """The chance of being lost, and the mean queue."""
    present = np.arange(servers + room + 1)
    queued = np.maximum(present - servers, 0)
    weights = np.cumprod([1, *(2 / (np.minimum(present, servers) + queued / patience)[1:])])
    chances = weights / weights.sum()
    return chances[-1] + chances @ queued / patience / 2, chances @ queued


@pytest.mark.slow
def test_m_m_c_waits_follow_erlang_c():
    crowded = 2**3 / math.factorial(3) * 3 / (3 - 2)
    delayed = crowded / (crowded + sum(2**k / math.factorial(k) for k in range(3)))
    found = jso.estimate(STATION, [3, 99, 0], replications=REPLICATIONS)
    assert agrees(found.objective, delayed / (3 - 2))
    assert agrees(found.constraints, [0, 2 * delayed / (3 - 2)])


def test_balking_follows_erlang_b():
    blocked = (2**2 / 2) / (1 + 2 + 2**2 / 2)
    assert agrees(
        jso.estimate(STATION, [2, 0, 0], replications=REPLICATIONS).constraints, [blocked, 0]
    )


def test_reneging_follows_erlang_a():
    found = jso.estimate(STATION, [2, 99, 8], replications=REPLICATIONS)
    assert agrees(found.constraints, birth_and_death(2, 99, 0.8))


@pytest.mark.slow
def test_priority_waits_follow_cobhams_formula():
    rates = np.array([0.2, 0.25, 0.15])

    def model(x, key):
        keys = split(key, 3)
        gaps, work = (ev.Stream(own, exponential) for own in keys[:2])
        ranks = ev.Stream(keys[2], lambda key: jax.random.choice(key, 3, p=jnp.array(rates) / 0.6))

        def step(state, calendar, event):
            (pool, queue, waits), who, new = state, event.data, event.kind == ARRIVAL
            calendar = calendar.schedule(gaps.at(who) / 0.6, ARRIVAL, who + 1, when=new)
            pool = pool.release(when=event.kind == DEPARTURE)
            queue = queue.push((who, event.time), ranks.at(who), when=new)
            starts = pool.free & ~queue.empty
            (first, since), queue = queue.pop(when=starts)
            calendar = calendar.schedule(work.at(first), DEPARTURE, when=starts)
            waits = [
                tally.add(event.time - since, first, when=starts & (ranks.at(first) == rank))
                for rank, tally in enumerate(waits)
            ]
            return (pool.seize(when=starts), queue, waits), calendar

        state = ev.Servers(1), ev.PriorityQueue(45, (0, ev.Time())), [ev.Tally(100)] * 3
        calendar = ev.Calendar(2, like=0).schedule(0.0, ARRIVAL, 0)
        waits = ev.run(step, state, calendar, until=lambda s: s[2][0].count >= 1000)[0][2]
        return 0.0, [tally.mean for tally in waits]

    loads = np.cumsum([0, *rates])
    found = jso.estimate(jso.Problem(model, jso.Box([0], [1])), [0], replications=128)
    assert agrees(found.constraints, 0.6 / (1 - loads[:-1]) / (1 - loads[1:]))


@pytest.mark.slow
def test_a_jackson_networks_populations_follow_its_product_form():
    routing, speeds = np.array([[0, 0.6, 0.3], [0.2, 0, 0.5], [0.1, 0.1, 0]]), (2.0, 1.5, 1.6)

    def model(x, key):
        *keys, arrival_key, route_key = split(key, 5)

        def step(state, calendar, event):
            gaps, routes, nodes = state
            gap, gaps = gaps.draw(when=event.kind == 3)
            calendar = calendar.schedule(gap, 3, when=event.kind == 3)
            chance, routes = routes.draw()
            onward = jnp.sum(chance > jnp.array(routing.cumsum(axis=1))[jnp.minimum(event.kind, 2)])
            joins = jnp.where(event.kind == 3, 0, onward)
            for i, (pool, queue, work, present) in enumerate(nodes):
                pool, queue = pool.release(when=event.kind == i), queue.push(when=joins == i)
                starts = pool.free & ~queue.empty
                size, work = work.draw(when=starts)
                calendar = calendar.schedule(size / speeds[i], i, when=starts)
                pool, queue = pool.seize(when=starts), queue.pop(when=starts)[1]
                nodes[i] = pool, queue, work, present.update(queue.length + pool.busy, event.time)
            return (gaps, routes, nodes), calendar

        nodes = [
            (ev.Servers(1), ev.Queue(999), ev.Stream(own, exponential), ev.TimeAverage(100))
            for own in keys
        ]
        state = ev.Stream(arrival_key, exponential), ev.Stream(route_key), nodes
        state, calendar = ev.run(step, state, ev.Calendar(4).schedule(0.0, 3), horizon=1000)
        return 0.0, [node[3].mean(calendar.now) for node in state[2]]

    loads = np.linalg.solve(np.eye(3) - routing.T, [1, 0, 0]) / speeds
    found = jso.estimate(jso.Problem(model, jso.Box([0], [1])), [0], replications=256)
    assert agrees(found.constraints, loads / (1 - loads))
