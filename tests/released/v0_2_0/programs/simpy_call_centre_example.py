"""Staff a two-tier call centre that is simulated in SimPy, under a limit on the mean wait."""

import simpy

import jaxsimopt as jso

CALLS, CALLS_A_MINUTE, ESCALATED = 100, 2.0, 0.3
WAGES, WAIT_LIMIT = {"agents": 1.0, "experts": 2.5}, 1.5


def simulate_day(x, rng):
    # Drawing each call's needs up front keeps the random numbers common to all staffing levels.
    arrivals = rng.exponential(1 / CALLS_A_MINUTE, CALLS).cumsum()
    talk_times = rng.exponential([2.0, 4.0], (CALLS, 2))
    tiers_needed = 1 + (rng.random(CALLS) < ESCALATED)

    env, waits = simpy.Environment(), []
    tiers = [simpy.Resource(env, x[tier]) for tier in WAGES]

    def call(arrival, talks):
        yield env.timeout(arrival)
        for tier, talk in zip(tiers, talks, strict=False):
            queued = env.now
            with tier.request() as turn:
                yield turn
                waits.append(env.now - queued)
                yield env.timeout(talk)

    for arrival, talks, needed in zip(arrivals, talk_times, tiers_needed, strict=True):
        env.process(call(arrival, talks[:needed]))
    env.run()
    return sum(WAGES[tier] * x[tier] for tier in WAGES), [sum(waits) / CALLS - WAIT_LIMIT]


oracle = jso.HostOracle(simulate_day, constraints=1, workers=2)
staff = jso.Mixed({"agents": jso.Integer(1, 12), "experts": jso.Integer(1, 12)})
problem = jso.Problem(oracle, staff)

if __name__ == "__main__":
    print(jso.solve(problem, budget=1000, out="call_centre_run"))  # Ctrl-C, and run it again
