import jax

import jaxsimopt as jso
from jaxsimopt import events


def machine(x, key):
    lives = events.Stream(key, jax.random.exponential)

    def step(failures, calendar, event):
        return failures + 1, calendar.schedule(x[0] * lives.at(failures + 1))

    return events.run(step, 0, events.Calendar(1).schedule(x[0] * lives.at(0)), horizon=10)[0]


print(events.trace(jso.Problem(machine, jso.Box([1], [9])), [3.0]))
