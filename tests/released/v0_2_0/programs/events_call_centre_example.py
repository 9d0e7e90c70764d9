"""The call centre of simpy_call_centre.py, written with `jso.events`."""

import jax
import jax.numpy as jnp

import jaxsimopt as jso
from jaxsimopt import events

CALLS, CALLS_A_MINUTE, ESCALATED = 100, 2.0, 0.3
WAGES, WAIT_LIMIT, TALK_MEANS = (1.0, 2.5), 1.5, (2.0, 4.0)
ARRIVAL = 2  # the kinds 0 and 1 are the end of a talk at that tier


def simulate_day(staff, key):
    *keys, route_key = jax.random.split(key, 4)
    gaps, *talks = (events.Stream(key, jax.random.exponential) for key in keys)
    routes = events.Stream(route_key)

    def step(state, calendar, event):
        (tiers, waits), call, new = state, event.data, event.kind == ARRIVAL
        gap = gaps.at(call + 1) / CALLS_A_MINUTE
        calendar = calendar.schedule(gap, ARRIVAL, call + 1, when=new & (call + 1 < CALLS))
        joins = new, (event.kind == 0) & (routes.at(call) < ESCALATED)
        for tier, (agents, queue) in enumerate(tiers):
            agents = agents.release(when=event.kind == tier)
            queue = queue.push((call, event.time), when=joins[tier])
            starts = agents.free & ~queue.empty
            (first, queued), queue = queue.pop(when=starts)
            waits = waits.add(event.time - queued, when=starts)
            talk = TALK_MEANS[tier] * talks[tier].at(first)
            calendar = calendar.schedule(talk, tier, first, when=starts)
            tiers[tier] = agents.seize(when=starts), queue
        return (tiers, waits), calendar

    tiers = [(events.Servers(n), events.Queue(CALLS, like=(0, events.Time()))) for n in staff]
    calendar = events.Calendar(25, like=0).schedule(gaps.at(0) / CALLS_A_MINUTE, ARRIVAL, 0)
    (_, waits), _ = events.run(step, (tiers, events.Tally()), calendar)
    return staff @ jnp.array(WAGES), [waits.total / CALLS - WAIT_LIMIT]


problem = jso.Problem(simulate_day, jso.Lattice([1, 1], [12, 12]))

if __name__ == "__main__":
    print(jso.solve(problem, budget=1000))
