import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simpy
from hypothesis import given
from hypothesis import strategies as st

import jaxsimopt as jso
from jaxsimopt import events as ev

ARRIVAL, DEPARTURE, JOBS = 0, 1, 60


def departures(gaps, work, ranks, servers, room=JOBS, slots=5, **limits):
    def step(state, calendar, event):
        (pool, queue, left), who, new = state.values(), event.data, event.kind == ARRIVAL
        calendar = calendar.schedule(gaps[who + 1], ARRIVAL, who + 1, when=new & (who < JOBS - 1))
        pool = pool.release(when=event.kind == DEPARTURE)
        left = left.at[who].set(jnp.where(new, left[who], event.time.value))
        queue = queue.push(who, ranks[who], when=new)
        starts = pool.free & ~queue.empty
        first, queue = queue.pop(when=starts)
        calendar = calendar.schedule(work[first], DEPARTURE, first, when=starts)
        return {"pool": pool.seize(when=starts), "queue": queue, "times": left}, calendar

    state = {"pool": ev.Servers(servers), "queue": ev.PriorityQueue(room, 0), "times": 0 * work}
    calendar = ev.Calendar(slots, 0).schedule(gaps[0], ARRIVAL, 0)
    return ev.run(step, state, calendar, **limits)[0]["times"]


def simpy_departures(gaps, work, ranks, servers):
    env, left = simpy.Environment(), np.zeros(JOBS)
    pool = simpy.PriorityResource(env, servers)

    def job(who, arrival):
        yield env.timeout(arrival)
        with pool.request(ranks[who]) as turn:
            yield turn
            yield env.timeout(work[who])
        left[who] = env.now

    for who, arrival in enumerate(np.cumsum(gaps.astype(float))):
        env.process(job(who, arrival))
    env.run()
    return left


def test_the_same_arrivals_and_services_give_simpys_departures():
    rng, servers = np.random.default_rng(0), np.array([1, 2, 3, 4, 1, 2, 3, 4])
    gaps, work = rng.exponential([[[1.0]], [[2.5]]], (2, 8, JOBS)).astype("f4")
    ranks = rng.integers(3, size=(8, JOBS)) * (np.arange(8) >= 4)[:, None]
    found = jax.jit(jax.vmap(departures))(gaps, work, ranks, servers)
    expected = [
        simpy_departures(*row) for row in zip(gaps, work.tolist(), ranks, servers, strict=True)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@jax.jit
def operate(queue, operation, item):
    ranked = (item % 3,) if isinstance(queue, ev.PriorityQueue) else ()
    queue = queue.push(item, *ranked, when=(operation < 2) & (queue.length < 4))
    queue = queue.pop(when=(operation == 2) & ~queue.empty)[1]
    return queue.remove(lambda other: other == item, when=operation == 3)[1]


@pytest.mark.parametrize("kind", [ev.Queue, ev.PriorityQueue])
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 5)), min_size=20, max_size=60))
def test_a_queue_behaves_as_a_list(kind, operations):
    queue, items = kind(4, like=0), []
    for operation, item in operations:
        queue = operate(queue, operation, item)
        if operation < 2 and len(items) < 4:
            items = sorted([*items, item], key=lambda i: i % 3 * (kind is ev.PriorityQueue))
        elif (operation == 2 and items) or (operation == 3 and item in items):
            items.remove(items[0] if operation == 2 else item)
        assert queue.length == len(items)
        assert not items or queue.first == items[0]


def test_a_calendar_of_several_words_fills_cancels_and_empties_in_order():
    delays = np.random.default_rng(0).permutation(70).astype("f4")

    def add(calendar, delay):
        return calendar.schedule(delay, delay.astype(int)), None

    def step(seen, calendar, event):
        return jnp.roll(seen, -1).at[-1].set(event.kind), calendar

    calendar = jax.lax.scan(add, ev.Calendar(70), delays)[0]
    assert calendar.length == 70
    seen = ev.run(step, jnp.zeros(35, int), calendar.cancel(lambda event: event.kind % 2 == 0))[0]
    assert seen.tolist() == list(range(1, 70, 2))
    with pytest.raises(OverflowError, match="above 70"):
        ev.run(step, seen, calendar.schedule(1.0))


def test_simultaneous_events_come_in_the_order_they_were_scheduled():
    def step(order, calendar, event):
        return 10 * order + event.kind, calendar.schedule(1.0, 4, when=event.kind == 1)

    calendar = ev.Calendar(3).schedule(1.0, 1).schedule(2.0, 3).schedule(2.0, 2)
    assert ev.run(step, 0, calendar)[0] == 1324


@pytest.mark.slow
@pytest.mark.optimised
def test_short_services_are_kept_late_in_a_long_run():
    def late(x, key):
        def step(state, calendar, event):
            services, busy = state
            services = services.add(event.time - event.data, when=event.kind == 1)
            calendar = calendar.schedule(0.003, 1, event.time, when=event.kind == 0)
            calendar = calendar.schedule(x[0], 0, when=event.kind == 1)
            return (services, busy.update(event.kind == 0, event.time)), calendar

        calendar = ev.Calendar(1, ev.Time()).schedule(1e6)
        state = ev.Tally(), ev.TimeAverage(1e6)
        (services, busy), calendar = ev.run(step, state, calendar, events=2000)
        return services.mean, [busy.mean(calendar.now)]

    found = jso.estimate(jso.Problem(late, jso.Box([0], [1])), [0.009], replications=2)
    np.testing.assert_allclose([found.objective.mean, *found.constraints.mean], [0.003, 0.25], 2e-3)


def crowded(room=JOBS, slots=5, **limits):
    def oracle(x, key):
        gaps, work = jax.random.exponential(key, (2, JOBS))
        left = departures(gaps, 2.5 * work, 0 * work, x[0], room, slots, **limits)
        return jnp.sum(left > 20) + x[0]  # whole numbers, which no NaN in the state could reach

    return jso.Problem(oracle, jso.Lattice([1], [4]))


FAULTS = [
    ({"room": 3}, r"PriorityQueue in state\['queue'\] is full: raise its capacity above 3"),
    pytest.param(
        {"slots": 2}, "Calendar is full: raise its capacity above 2", marks=pytest.mark.slow
    ),
    pytest.param({"max_events": 50}, "max_events=50: raise it", marks=pytest.mark.slow),
]


@pytest.mark.slow
@pytest.mark.parametrize(("limits", "words"), FAULTS)
def test_a_fault_says_what_to_raise(limits, words):
    problem = crowded(**limits)
    with pytest.raises(OverflowError, match=words):
        problem.oracle(jnp.array([2]), jax.random.key(0))
    with pytest.raises(ValueError, match=words):
        jso.estimate(problem, [2], replications=4)


@pytest.mark.slow
def test_a_fault_in_some_replications_is_named_by_every_front_door():
    problem, words = crowded(room=36), "raise its capacity above 36"
    with pytest.warns(RuntimeWarning, match=words):
        jso.estimate(problem, [1], replications=50)
    with pytest.warns(RuntimeWarning, match=words):
        jso.solve(problem, jso.solvers.RandomSearch(), budget=200, post_replications=0)
    with pytest.warns(RuntimeWarning, match=words):
        jso.sweep(problem, jso.solvers.RandomSearch(), budget=200, macroreps=2)


@pytest.mark.slow
def test_a_trace_shows_the_replication_that_estimate_runs():
    problem = crowded()
    table = ev.trace(problem, [3], replication=1)
    assert len(table) == 2 * JOBS
    assert table["time"].is_monotonic_increasing
    present = (1 - 2 * table["kind"]).cumsum()
    assert present.equals(table["state.queue.length"] + table["state.pool.busy"])
    late = [((t["kind"] == 1) & (t["time"] > 20)).sum() for t in (ev.trace(problem, [3]), table)]
    assert jso.estimate(problem, [3], replications=2).objective.mean == np.mean(late) + 3


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: ev.Queue(4, like=0).push(0.5), "write 0.0"),
        (lambda: ev.Queue(4).push((1, 2)), "example item"),
        (lambda: ev.Queue(4).push(when=1), "one boolean"),
        (lambda: jax.jit(ev.Queue)(4), "queue.length < limit"),
        (lambda: ev.Servers(2.5), "Lattice"),
        (lambda: ev.Tally(9).add(1.0), "needs the time"),
        (lambda: ev.Calendar(1).schedule(ev.Time(1)), "takes a delay"),
        (lambda: ev.run(lambda *_: 0, 0, ev.Calendar(1)), r"\(state, calendar\)"),
    ],
)
def test_a_mistake_is_named(mistake, words):
    with pytest.raises(TypeError, match=words):
        mistake()
