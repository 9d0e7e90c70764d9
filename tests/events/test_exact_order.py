"""Priorities and horizons keep their digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsimopt import events

LATE = events.Time(1e8)


def popped(priorities):
    queue, order = events.PriorityQueue(len(priorities), like=0), []
    for item, priority in enumerate(priorities):
        queue = queue.push(item, priority)
    for _ in priorities:
        item, queue = queue.pop()
        order.append(item)
    return jnp.stack(order)


@pytest.mark.parametrize(
    "priorities",
    [
        [20260306, 20260305, 20260304],
        [LATE + 0.5, LATE + 0.25, LATE],
        [(2, 0.0), (1, LATE + 0.25), (1, LATE)],
        [np.inf, 7, 6.5],
    ],
)
def test_the_least_priority_comes_first(priorities):
    assert jax.jit(popped)(priorities).tolist() == [2, 1, 0]


def test_python_numbers_keep_their_digits():
    assert popped([5 * 10**9 + 1, 5 * 10**9, 1.7e9 + 20, 1.7e9]).tolist() == [3, 2, 1, 0]


def test_a_number_equals_itself_in_any_form():
    assert popped([jnp.array(0.1), 0.1, jnp.array([0.1])]).tolist() == [0, 1, 2]
    assert events.Time(0.1) - 0.1 == events.Time(1.7e9 + 20) - (1.7e9 + 20) == 0


_popped = jax.jit(popped)
WHOLE = st.integers(-(2**31), 2**31 - 1) | st.integers(2**31 - 4, 2**31 - 1) | st.integers(-2, 2)


@given(st.lists(st.tuples(WHOLE, WHOLE), min_size=4, max_size=4))
def test_tuples_are_ordered_as_python_orders_them(priorities):
    assert _popped(priorities).tolist() == sorted(range(4), key=priorities.__getitem__)


def test_a_model_may_push_tuples_to_a_new_queue():
    def arrive(queue, calendar, event):
        priority = event.data % 2, -event.data
        return queue.push(event.data, priority), calendar.schedule(1.0, data=event.data + 1)

    calendar = events.Calendar(1, like=0).schedule(1.0, data=0)
    assert events.run(arrive, events.PriorityQueue(6, like=0), calendar, events=6)[0].first == 4


@jax.jit
def ticks(first, period, horizon):
    calendar = events.Calendar(2).schedule(first).schedule(first)
    return events.run(lambda n, c, _: (n + 1, c.schedule(period)), 0, calendar, horizon=horizon)[0]


@pytest.mark.parametrize(
    ("period", "horizon", "count"),
    [(0.1, 24, 240), (1.0, 24, 24), (0.1, 0.3, 3), (1 / 60, 8, 480), (0.3, 900, 3000)],
)
def test_an_event_at_the_horizon_is_handled(period, horizon, count):
    assert ticks(period, period, float(horizon)) == 2 * count
    assert ticks(period, period, horizon - period / 100) == 2 * (count - 1)


def test_one_past_a_late_horizon_is_not():
    assert ticks(1e8 - 8, 1.0, 1e8) == 2 * 9
