import simpy

import jaxsimopt as jso

CALLS, MEAN_GAP, MEAN_TALK = 60, 0.5, 3.0  # times are in minutes


def cost(x, waited, lost):
    return x["agents"] + 0.2 * x["places"] + (2 * waited + 30 * lost) / CALLS


def day_in_simpy(x, rng):
    arrivals = rng.exponential(MEAN_GAP, CALLS).cumsum()
    talks = rng.exponential(MEAN_TALK, CALLS)
    env, waits = simpy.Environment(), []
    agents = simpy.Resource(env, x["agents"])

    def call(arrival, talk):
        yield env.timeout(arrival)
        if len(agents.queue) < x["places"]:
            with agents.request() as turn:
                yield turn
                waits.append(env.now - arrival)
                yield env.timeout(talk)

    for arrival, talk in zip(arrivals, talks, strict=True):
        env.process(call(arrival, talk))
    env.run()
    return cost(x, sum(waits), CALLS - len(waits))


space = jso.Mixed({"agents": jso.Integer(1, 20), "places": jso.Integer(1, 20)})
slow = jso.Problem(jso.HostOracle(day_in_simpy), space)

today = {"agents": 5, "places": 10}
in_simpy = jso.estimate(slow, today, replications=200).objective
print(jso.solve(slow, jso.solvers.RSPLINE(), budget=500, out="call_centre_run"))


import jax

from jaxsimopt import events

ARRIVAL, END_OF_TALK = 0, 1


def day_in_jax(x, key):
    gaps, talks = (events.Stream(k, jax.random.exponential) for k in jax.random.split(key))

    def step(state, calendar, event):
        agents, queue, waits = state
        call, arrives = event.data, event.kind == ARRIVAL

        gap = MEAN_GAP * gaps.at(call + 1)
        calendar = calendar.schedule(gap, ARRIVAL, call + 1, when=arrives & (call + 1 < CALLS))
        queue = queue.push((call, event.time), when=arrives & (queue.length < x["places"]))
        agents = agents.release(when=event.kind == END_OF_TALK)

        starts = agents.free & ~queue.empty
        (first, arrival), queue = queue.pop(when=starts)
        calendar = calendar.schedule(MEAN_TALK * talks.at(first), END_OF_TALK, first, when=starts)
        waits = waits.add(event.time - arrival, when=starts)
        return (agents.seize(when=starts), queue, waits), calendar

    # Sizes are fixed: room for 20 calls on hold, and for 20 talks and the next arrival.
    state = events.Servers(x["agents"]), events.Queue(20, like=(0, events.Time())), events.Tally()
    calendar = events.Calendar(21, like=0).schedule(MEAN_GAP * gaps.at(0), ARRIVAL, 0)
    (_, _, waits), _ = events.run(step, state, calendar)
    return cost(x, waits.total, CALLS - waits.count)


fast = jso.Problem(day_in_jax, space, x0={"agents": 20, "places": 20}, name="call centre")
in_jax = jso.estimate(fast, today, replications=1000).objective

print(in_simpy, in_jax, sep="\n")
assert abs(in_simpy.mean - in_jax.mean) < 3 * (in_simpy.stderr**2 + in_jax.stderr**2) ** 0.5


solvers = {
    f"first sample {size}": jso.solvers.RSPLINE(sample_sizes=jso.schedules.Geometric(size, 1.25))
    for size in (2, 10)
}
study = jso.sweep(
    fast, solvers, budget=200, macroreps=10, checkpoints=10, post_replications=20, out="study"
)
print(jso.metrics.ranking(study))


ax = jso.plots.progress(study)
ax.set_ylabel("expected cost")
ax.figure.savefig("progress.pdf")
