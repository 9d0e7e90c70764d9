"""pycma, Optuna and SciPy as solvers. Import them, or name `rivals.py:pycma` in a study file."""

import numpy as np

import jaxsimopt as jso


def pycma(replications=1, spread=0.25):
    """CMA-ES by ask and tell: a generation is one call, and the answer is its mean.

    `spread` is the first step, as a share of each width. An axis with no bound counts as four
    times as wide as the start is large.
    """

    def run(search):
        import cma

        widths = search.upper - search.lower
        widths = np.where(np.isfinite(widths), widths, 4 * np.maximum(np.abs(search.x0), 1))
        free = widths > 0
        options = {
            "bounds": [search.lower[free].tolist(), search.upper[free].tolist()],
            "CMA_stds": widths[free],
            "integer_variables": np.flatnonzero(search.integer[free]).tolist(),
            "seed": search.seed,
            "verbose": -9,
        }
        if free.sum() == 1:
            options["maxstd"] = np.inf  # pycma's own limit fails in one dimension

        def whole(part):
            x = search.x0.astype(float)
            x[free] = part
            return x

        search.recommend(search.x0)
        strategy = cma.CMAEvolutionStrategy(search.x0[free].astype(float), spread, options)
        while not strategy.stop():
            points = strategy.ask()
            values = search.evaluate([whole(x) for x in points], replications).objective
            strategy.tell(points, values.tolist())
            search.recommend(whole(strategy.result.xfavorite))

    return jso.HostSolver(run, name="pycma", spaces=jso.Mixed)


def optuna_tpe(replications=1):
    """Optuna's default sampler by ask and tell. The answer is its best trial."""

    def run(search):
        import optuna
        from optuna import distributions

        def distribution(i):
            if search.choices[i]:
                return distributions.CategoricalDistribution(range(search.choices[i]))
            if search.integer[i]:
                return distributions.IntDistribution(int(search.lower[i]), int(search.upper[i]))
            return distributions.FloatDistribution(search.lower[i], search.upper[i])

        if not np.isfinite([search.lower, search.upper]).all():
            raise ValueError("Optuna needs finite bounds on every variable.")
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=search.seed))
        variables = {f"x{i}": distribution(i) for i in range(len(search.x0))}
        least = np.inf
        while True:
            trial = study.ask(variables)
            x = [trial.params[name] for name in variables]
            value = search.evaluate(x, replications).objective
            study.tell(trial, value)
            if value <= least:
                least = value
                search.recommend(x)

    return jso.HostSolver(run, name="Optuna TPE", spaces=jso.Mixed)


def scipy_minimize(method="Nelder-Mead", replications=30):
    """SciPy by callback, on one fixed sample, since its methods expect no noise."""

    def run(search):
        from scipy import optimize

        def objective(x):
            return search.evaluate(x, replications, stream=0).objective

        search.recommend(search.x0)
        return optimize.minimize(
            objective,
            search.x0,
            method=method,
            bounds=optimize.Bounds(search.lower, search.upper),
            callback=lambda x, *_: search.recommend(x),
        ).x

    return jso.HostSolver(run, name=f"SciPy {method}", spaces=jso.Box)


if __name__ == "__main__":
    solvers = [jso.solvers.SPSA(), pycma(10), optuna_tpe(20), scipy_minimize()]
    problem = jso.problems.testbed("PARAMESTI-1")
    print(jso.metrics.final_gap(jso.sweep(problem, solvers, budget=1000, macroreps=3)))
