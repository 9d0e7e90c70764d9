"""The catalogue's models, and SPSA, as a Numba user would write them."""

import numpy as np
from numba import njit

compiled = njit(fastmath=True)


@compiled
def flowline(rng, replications, x, warmup=50.0, horizon=1000.0):
    """The mean throughput, by uniformisation: one uniform an event, and no exponential."""
    total, room2, room3 = x[0] + x[1] + x[2], x[3], 20 - x[3]
    departures = 0
    for _ in range(replications):
        second = third = 0
        warm = rng.poisson(total * warmup)
        for event in range(warm + rng.poisson(total * (horizon - warmup))):
            draw, blocked = rng.random() * total, third > room3
            if draw < x[0]:
                second += second + blocked <= room2
            elif draw < x[0] + x[1]:
                if second > 0 and not blocked:
                    second, third = second - 1, third + 1
            elif third > 0:
                third -= 1
                departures += event >= warm
    return departures / (horizon - warmup) / replications


@compiled
def inventory(rng, replications, x, mean=20.0, penalty=1.0, setup=10.0, warmup=50, periods=200):
    total = 0.0
    for _ in range(replications):
        position = x[1]
        for period in range(warmup + periods):
            position -= mean * rng.standard_exponential()
            cost = max(position, -penalty * position)
            if position < x[0]:
                cost += setup + x[1] - position
                position = x[1]
            if period >= warmup:
                total += cost
    return total / periods / replications


@compiled
def staffing(rng, replications, x, servers=10, rate=4.0, variance=0.1, staff_cost=50.0):
    expected, length = 24 * rate * servers / 4, 24 / len(x)
    log_variance = np.log1p(variance * rate**2)
    log_mean, log_deviation = -log_variance / 2 - np.log(rate), np.sqrt(log_variance)
    total, departures = 0.0, np.empty(servers)  # the latest departures, latest first
    for _ in range(replications):
        departures[:] = 0
        load, start = rng.standard_exponential(), 0.0
        while load < expected:
            share = load / expected
            arrival = 24 * np.sqrt(share / 2) if share < 0.5 else 24 - 24 * np.sqrt((1 - share) / 2)
            start = max(start, arrival)
            for shift in range(min(int(start / length), len(x) - 1), len(x)):
                opening = max(start, shift * length, departures[x[shift] - 1])
                if opening < (shift + 1) * length or shift == len(x) - 1:
                    start = opening
                    break
            total += start - arrival
            leaves, place = (
                start + np.exp(log_mean + log_deviation * rng.standard_normal()),
                servers - 1,
            )
            while place > 0 and departures[place - 1] < leaves:
                departures[place] = departures[place - 1]
                place -= 1
            departures[place] = leaves
            load += rng.standard_exponential()
    return total / replications + staff_cost * x.mean()


@compiled
def spsa_on_a_bowl(rng, runs, budget, dimension, step_size, stability, perturbation):
    """The final points of projected SPSA on sum((x - 1)^2) + N(0, 1) over [-5, 5]^d, from -3."""
    finals, signs = np.full((runs, dimension), -3.0), np.empty(dimension)
    for x in finals:
        for k in range(budget // 2):
            width, gain = perturbation / (k + 1) ** 0.101, step_size / (k + 1 + stability) ** 0.602
            rise = rng.standard_normal() - rng.standard_normal()
            for i in range(dimension):
                signs[i] = 1.0 if rng.random() < 0.5 else -1.0
                ahead = min(max(x[i] + width * signs[i], -5.0), 5.0)
                behind = min(max(x[i] - width * signs[i], -5.0), 5.0)
                rise += (ahead - 1) ** 2 - (behind - 1) ** 2
            for i in range(dimension):
                x[i] = min(max(x[i] - gain * rise / (2 * width) * signs[i], -5.0), 5.0)
    return finals
