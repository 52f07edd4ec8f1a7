"""What `emulate=True` saves, and how its answers agree with the live ones."""

import numpy as np
from _report import options, report

import simest

TRUTH = {"mu": 0.5, "s": 1.0, "b": 0.5, "t": 0.7}
MOMENTS = {
    "Smooth": lambda y: np.column_stack([y, y**2, y[:, 0] * y[:, 1]]),
    "Steps": lambda y: np.column_stack([y, y[:, 0] > 2, y[:, 1] > 1, y[:, 0] * y[:, 1]]),
}
# Each call, and the figures of its result that are compared.
CALLS = {
    "`bootstrap(999)`: s.e. of `b`": lambda fit, **run: [fit.bootstrap(999, **run).bse["b"]],
    "`bootstrap_test`, 999: p-value": lambda fit, **run: [fit.bootstrap_test({"b": 0.4}, **run).pvalue],
    "`pmc_test`, 999: p-value": lambda fit, **run: [fit.pmc_test({"b": 0.4}, **run).pvalue],
    "`pmc_conf_set`, 99: ends": lambda fit, **run: np.ravel(fit.pmc_conf_set("b", reps=99, **run).intervals),
}


def simulate(params, shocks):
    skill = params["mu"] + params["s"] * shocks[:, 0]
    return np.column_stack([np.exp(skill / 2), params["b"] * skill + params["t"] * shocks[:, 1]])


def measure(moments, call, emulate):
    """Return the solutions that a call takes after a fresh fit, and its figures."""
    solved = []

    def solve(params):
        solved.append(params)
        return dict(params)

    bounds = {"s": (0, None), "t": (0, None)}
    model = simest.Model(simulate, TRUTH, bounds=bounds, solve=solve, shocks=simest.Normal(2))
    fit = simest.SMM(model.generate(TRUTH, 400, seed=1), model, moments, seed=2).fit()
    solved.clear()
    figures = call(fit, seed=3, emulate=emulate)
    return f"{len(solved):,}", ", ".join(f"{value:.3f}" for value in figures)


if __name__ == "__main__":
    args = options(__doc__)
    rows = []
    for kind, moments in MOMENTS.items():
        for label, call in CALLS.items():
            (live_cost, live), (cost, emulated) = (measure(moments, call, emulate) for emulate in (False, True))
            figures = {
                "Solutions, live": live_cost,
                "Emulated": cost,
                "Result, live": live,
                "Result, emulated": emulated,
            }
            rows.append({"Moments": kind, "Call": label} | figures)
    report("emulated_replications", rows, args.write)
