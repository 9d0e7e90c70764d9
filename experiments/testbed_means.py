"""SimOpt's own means for the testbed, and how far ours lie from them. Needs simoptlib 1.2.4.

Each problem is measured at its start, at three points far from it, and with other parameters.
`testbed_means.csv` is the table that `tests/problems/data` keeps. It takes about four minutes with
MRG32K3A_BACKEND=rust.
"""

import json
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _common import options, save_figure, save_table

import jaxsimopt as jso


class Case(NamedTuple):
    """`ours` are our parameters; `model` and `problem` say the same in SimOpt's factors."""

    name: str
    replications: int
    points: list
    ours: dict | None = None
    model: dict | None = None
    problem: dict | None = None


def alike(**pairs):
    """Our parameters and SimOpt's model factors, from our_name=(their_name, value)."""
    return {ours: value for ours, (_, value) in pairs.items()}, dict(pairs.values())


ARC_COSTS = [0.5 * arc for arc in range(1, 14)]
ARC_MEANS = [[0.5] * 13, [0.2 * arc for arc in range(1, 14)], [60, 0.05, 3] * 4 + [25]]
COVARIANCE = [[900, -300, 100], [-300, 2500, 0], [100, 0, 400]]
REQUESTS = [1 + product % 5 for product in range(56)]
CLOSING = [10, 20, 60, 60, 90, 150, 200]
TRANSITIONS = [[0, 0.5, 0.25], [0.125, 0.25, 0.125], [0.5, 0.125, 0]]

# fmt: off
DEFAULTS = [
    Case("FACSIZE-2", 20_000, [[100] * 3, [166, 167, 167], [250, 200, 50], [40, 160, 300]]),
    Case("RMITD-1", 50_000, [[100, 50, 30], [20, 10, 0], [300, 280, 5], [60, 60, 45]]),
    Case("CONTAM-2", 20_000, [[1] * 5, [0] * 5, [0.5] * 5, [0.1, 0.9, 0.3, 0.8, 0.6]]),
    Case("SAN-2", 20_000, [[8] * 13, *ARC_MEANS]),
    Case("FIXEDSAN-1", 20_000, [[10] * 13, *ARC_MEANS]),
    Case("DYNAMNEWS-1", 500, [[3] * 10, [0.25] * 10, [10] * 10, [0.5, 1, 7.2, 0.1, 2] * 2]),
    Case("EXAMPLE-1", 20_000, [[2, 2], [0, 0], [-7, 3.5], [20, -30]]),
    Case("EXAMPLE-2", 20_000, [[0] * 4, [1, 2, 3, 4], [-4] * 4, [4, -3, 4, -2]]),
    Case("TABLEALLOCATION-1", 10_000, [[10, 5, 4, 2], [40, 0, 0, 0], [0, 0, 0, 10], [1, 2, 1, 1]]),
    Case("IRONORE-1", 4_000,
         [[80, 7000, 40, 100], [100, 300, 90, 115], [20, 20_000, 10, 150], [120, 1500, 60, 60]]),
    Case("NETWORK-1", 1_000,
         [[0.1] * 10, [1] + [0] * 9, [0.5, 0.25, 0.125, 0.125] + [0] * 6,
          [0, 0.125, 0, 0, 0.25, 0, 0, 0.125, 0, 0.5]]),
    Case("CHESS-1", 1_500, [[150], [25], [600], [2400]]),
    Case("CHESS-1", 200, [[2]]),
    Case("AMBULANCE-1", 1_500, [[6] * 4, [0] * 4, [17, 9, 12, 18], [20, 0, 0, 20]]),
    Case("HOTEL-1", 20, [[0] * 56]),
    Case("HOTEL-1", 500, [[100] * 56, [40, 10] * 28, [(17 * i) % 61 for i in range(56)]]),
    Case("AMUSEMENTPARK-1", 200, [[344] + [1] * 6, [50] * 7, [0] * 7, [2, 5, 0, 9, 80, 30, 200]]),
]
VARIANTS = [
    Case("FACSIZE-2", 20_000, [[60, 150, 50]],
         {"mean_demand": [30, 80, 40], "covariance": COVARIANCE,
          "installation_costs": [2, 1, 3], "installation_budget": 450},
         {"mean_vec": [30, 80, 40], "cov": COVARIANCE},
         {"installation_costs": (2, 1, 3), "installation_budget": 450}),
    Case("RMITD-1", 50_000, [[120, 70, 10]],
         {"prices": [50, 200, 500], "mean_demands": [5, 15, 10], "unit_cost": 30, "gamma_shape": 2},
         {"prices": [50, 200, 500], "demand_means": [5, 15, 10], "cost": 30, "gamma_shape": 2,
          "gamma_scale": 0.5}),
    Case("CONTAM-2", 20_000, [[0.2, 0.7, 0.4, 0.9, 0.5]],
         {"costs": [1, 2, 3, 4, 5], "threshold": [0.1, 0.15, 0.3, 0.2, 0.25], "risk": 0.1,
          "initial_shapes": [2, 15], "spread_shapes": [0.5, 2], "restoration_shapes": [3, 1]},
         {"initial_rate_alpha": 2, "initial_rate_beta": 15, "contam_rate_alpha": 0.5,
          "contam_rate_beta": 2, "restore_rate_alpha": 3, "restore_rate_beta": 1},
         {"prev_cost": [1, 2, 3, 4, 5], "upper_thres": [0.1, 0.15, 0.3, 0.2, 0.25],
          "error_prob": [0.1] * 5}),
    # SimOpt reads nodes 6 and 7 for each other.
    Case("SAN-2", 20_000, ARC_MEANS[1:2],
         {"arc_costs": ARC_COSTS, "nodes": [3, 6], "deadlines": [2, 7]}, {},
         {"arc_costs": ARC_COSTS, "constraint_nodes": [3, 7], "length_to_node_constraint": [2, 7]}),
    Case("FIXEDSAN-1", 20_000, ARC_MEANS[1:2], {"arc_costs": ARC_COSTS}, {},
         {"arc_costs": ARC_COSTS}),
    Case("DYNAMNEWS-1", 10_000, [[3, 8, 2.5, 6], [20, 1, 20, 0.5]],
         {"utilities": [-1, 0.5, 2, 1], "customers": 14, "gumbel_scale": 1.5,
          "prices": [20, 4, 9, 13], "costs": [3, 1, 5, 2]},
         {"num_prod": 4, "c_utility": [-1, 0.5, 2, 1], "num_customer": 14, "mu": 1.5,
          "price": [20, 4, 9, 13], "cost": [3, 1, 5, 2], "init_level": [3] * 4}),
    Case("EXAMPLE-1", 20_000, [[1, -2, 3]], {"dimension": 3}, {}, {"initial_solution": (2,) * 3}),
    Case("TABLEALLOCATION-1", 10_000, [[2, 1, 2, 1]], *alike(
        hours=("n_hours", 2.2), seats=("capacity", 20), table_sizes=("table_cap", [1, 2, 3, 5]),
        arrival_rates=("lambda", [4, 3, 0, 2, 3]), revenues=("table_revenue", [5, 20, 25, 50, 90]),
        mean_stays=("service_time_means", [50, 30, 40, 70, 45]))),
    Case("IRONORE-1", 4_000, [[55, 900, 45, 70], [55, 300, 45, 70]], *alike(
        mean_price=("mean_price", 60), volatility=("st_dev", 12), min_price=("min_price", 40),
        max_price=("max_price", 85), capacity=("capacity", 500), horizon=("n_days", 120),
        daily_output=("max_prod_perday", 70), holding_cost=("holding_cost", 0.4),
        production_cost=("prod_cost", 50))),
    Case("NETWORK-1", 4_000, [[0.5, 0.125, 0.375]], *(
        own | more for own, more in zip(alike(
            networks=("n_networks", 3), messages=("n_messages", 200),
            arrival_rate=("arrival_rate", 0.7), processing_costs=("cost_process", [0.3, 0.1, 0.02]),
            time_costs=("cost_time", [0.01, 0.05, 0.02]),
            least_times=("lower_limits_transit_time", [0.2, 1, 2]),
            modal_times=("mode_transit_time", [0.5, 6, 2]),
            greatest_times=("upper_limits_transit_time", [4, 6, 5])),
            ({}, {"process_prob": [0.5, 0.25, 0.25]}), strict=True))),
    Case("CHESS-1", 4_000, [[60]],
         {"mean_rating": 2000, "rating_deviation": 700, "mean_gap": 2.5, "players": 150,
          "wait_limit": 9},
         {"elo_mean": 2000, "elo_sd": 700, "poisson_rate": 2.5, "num_players": 150},
         {"upper_time": 9}),
    Case("AMBULANCE-1", 2_000, [[3, 12, 18, 2]],
         {"fixed_bases": [[10, 19]], "east_shapes": [2, 3], "north_shapes": [1, 2.5]},
         {"fixed_base_count": 1, "fixed_locs": [10, 19], "call_loc_beta_x": (2, 3),
          "call_loc_beta_y": (1, 2.5)}),
    Case("HOTEL-1", 300, [[(11 * i) % 41 for i in range(56)]],
         {"rooms": 40, "rack_rate": 150, "discount_rate": 60, "weekly_requests": REQUESTS,
          "closing_times": CLOSING, "lead_time": 30, "horizon": 100},
         {"num_rooms": 40, "rack_rate": 150, "discount_rate": 60, "booking_limits": (40,) * 56,
          "lambda": [rate / 168 for rate in REQUESTS], "time_before": 30, "runlength": 100,
          "time_limit": np.repeat(CLOSING, range(14, 0, -2)).tolist()}),
    Case("AMUSEMENTPARK-1", 2_000, [[3, 1, 6], [0, 0, 0]],
         {"park_capacity": 12, "time_open": 100, "arrival_rates": [2, 0, 1],
          "erlang_shapes": [1, 3, 2], "erlang_scales": [0.3, 0.1, 0.25],
          "transitions": TRANSITIONS},
         {"park_capacity": 12, "time_open": 100, "arrival_gammas": [2, 0, 1],
          "erlang_shape": [1, 3, 2], "erlang_scale": [0.3, 0.1, 0.25], "number_attractions": 3,
          "transition_probabilities": TRANSITIONS, "depart_probabilities": [0.25, 0.5, 0.375],
          "queue_capacities": [4] * 3}),
]
# fmt: on


def measure(case, stream):
    """A row for each point and output. Each point has random numbers of its own."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution
    from simopt.directory import problem_directory

    kind = problem_directory[case.name]
    problem = kind(fixed_factors=case.problem, model_fixed_factors=case.model)
    for place, x in enumerate(case.points):
        solution, sources = Solution(tuple(x), problem), problem.model.n_rngs
        starts = [[stream, place * sources + source, 0] for source in range(sources)]
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=start) for start in starts], copy=False)
        problem.simulate(solution, case.replications)
        outputs = {"objective": solution.objectives[:, 0]}
        for index in range(problem.n_stochastic_constraints):
            outputs[f"constraint_{index}"] = solution.stoch_constraints[:, index]
        for output, values in outputs.items():
            yield {
                "problem": case.name,
                "parameters": json.dumps(case.ours or {}),
                "x": " ".join(f"{value:.10g}" for value in x),
                "output": output,
                "mean": float(f"{values.mean():.9g}"),
                "stderr": round(float(f"{values.std(ddof=1) / len(values) ** 0.5:.3g}"), 12),
                "replications": len(values),
            }


def compared(table):
    """Our means, on four times the replications, and their distance in combined standard errors."""
    parts = []
    for (name, parameters, x), rows in table.groupby(["problem", "parameters", "x"], sort=False):
        problem = jso.problems.testbed(name, **json.loads(parameters))
        point = [float(value) for value in x.split()]
        ours = jso.estimate(problem, point, replications=4 * rows["replications"].iloc[0])
        mean = np.append(ours.objective.mean, ours.constraints.mean)
        stderr = np.hypot(np.append(ours.objective.stderr, ours.constraints.stderr), rows["stderr"])
        # The last terms are float32's rounding, for outputs that never vary.
        z = (mean - rows["mean"]) / (stderr + 1e-7 * np.abs(mean) + 1e-12)
        parts.append(rows[["problem", "output", "mean"]].assign(ours=mean, z=z))
    return pd.concat(parts)


def main():
    chosen = options(__doc__, __file__)
    cases = DEFAULTS + VARIANTS
    if chosen.quick:
        cases = [case._replace(replications=100) for case in DEFAULTS[:1]]
    table = pd.DataFrame(row for stream, case in enumerate(cases) for row in measure(case, stream))
    table.to_csv(chosen.out / "testbed_means.csv", index=False)
    distances = compared(table)
    save_table(distances, chosen.out, "distances")
    figure, axes = plt.subplots()
    axes.scatter(distances["z"], distances["problem"], s=10)
    axes.set(xlabel="our mean less SimOpt's, in combined standard errors", xlim=(-5, 5))
    save_figure(figure, chosen.out, "distances")


if __name__ == "__main__":
    main()
