"""The share of fits from scattered starts that reach the best minimum, and their simulator calls, beside estimagic.

Needs the extra `benchmark`. Both sides get the same data, simulator, shocks, bounds, starts and weights.
"""

import warnings
from typing import NamedTuple

import numpy as np
from _report import options, report
from scipy.signal import lfilter
from scipy.stats import qmc

import simest
from simest import montecarlo as mc

N_SIM, SEED = 2, 1


class Problem(NamedTuple):
    simulate: object
    moments: object
    truth: dict
    box: dict
    nobs: int
    shocks: object = simest.Normal()
    dynamic: bool = False


def replacement(params, shocks):
    """An engine is replaced when its mileage makes it dear: a dynamic discrete choice, by value iteration."""
    mileage, value = np.arange(15), np.zeros(15)
    for _ in range(100):
        onward = 0.9 * (0.4 * value + 0.6 * value[np.minimum(mileage + 1, 14)])
        keep, renew = -params["upkeep"] * mileage + onward, -params["price"] + onward[0]
        value = np.logaddexp(keep, renew)
    state, renewals = (np.arange(len(shocks["taste"])) % 6), []
    for taste, wear in zip(shocks["taste"].T, shocks["wear"].T, strict=True):
        renewed = taste < np.exp(renew - value[state])
        renewals += [renewed, renewed * state]
        state = np.minimum(state * ~renewed + (wear < 0.6), 14)
    return np.column_stack(renewals)


def replacement_moments(y):
    renewed, mileage = y[:, ::2], y[:, 1::2]
    return np.column_stack([renewed.mean(1), mileage.mean(1), (mileage**2).mean(1), renewed[:, 0]])


def savings(params, shocks):
    """Log wealth at four ages, of households that solve a life-cycle problem by endogenous grid points."""
    beta, rho, sigma = params["beta"], params["rho"], params["sigma"]
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    income, assets = np.exp(sigma * nodes - sigma**2 / 2), np.linspace(0, 1, 40) ** 2 * 30
    rules = [(np.array([0.0, 100.0]),) * 2]
    for age in reversed(range(15)):
        cash = 1.03 * assets[:, None] + (income if age < 11 else 0.5 + 0 * income)
        spending = (1.03 * beta * np.interp(cash, *rules[0]) ** -rho @ weights / weights.sum()) ** (-1 / rho)
        rules.insert(0, (np.append(0, assets + spending), np.append(0, spending)))
    held, wealth = np.zeros(len(shocks)), []
    for age in range(12):
        cash = 1.03 * held + np.exp(sigma * shocks[:, age] - sigma**2 / 2)
        held = cash - np.interp(cash, *rules[age])
        wealth.append(np.log(held + 0.5))
    return np.column_stack(wealth[2::3])


def growth(params, shocks):
    """Output and investment of a Solow economy, in levels of thousands."""
    alpha, level, saving = params["alpha"], params["level"], params["saving"]
    productivity = np.exp(lfilter([params["sigma"]], [1, -params["rho"]], shocks[:, 0])) * level
    capital, output = (saving * level / 0.1) ** (1 / (1 - alpha)), []
    for a in productivity.tolist():
        output.append(a * capital**alpha)
        capital = 0.9 * capital + saving * output[-1]
    output = np.array(output)
    return np.column_stack([output, saving * output * (1 + 0.05 * shocks[:, 1])])


def growth_moments(data):
    y, investment = data.T
    change = np.diff(np.log(y))
    return np.column_stack(
        [y[5:], investment[5:], change[4:] ** 2, np.log(y[5:] / y[:-5]) ** 2, change[4:] * change[3:-1]]
    )


def scores(params, shocks):
    return np.clip(params["mu"] + params["sigma"] * shocks, 0, 450)


def histogram(y):
    return np.column_stack([y < 220, (y >= 220) & (y < 320), (y >= 320) & (y < 380), (y >= 380) & (y < 430)]).astype(
        float
    )


def selection(params, shocks):
    """A wage that is seen only for those who work."""
    works = params["entry"] + shocks[:, 0] > 0
    wage = params["mu"] + params["link"] * shocks[:, 0] + params["sigma"] * shocks[:, 1]
    return np.column_stack([works, works * wage, shocks[:, 0] + shocks[:, 2]])


def selection_moments(y):
    return np.column_stack([y[:, 0], y[:, 1], y[:, 1] ** 2, y[:, 1] * y[:, 2], y[:, 0] * y[:, 2]])


def mixture(params, shocks):
    low = shocks["kind"] < params["share"]
    return np.where(low, params["low"], params["low"] + params["gap"]) + params["sigma"] * shocks["noise"]


def cycle(params, shocks):
    """A damped cycle, whose autocovariances give the frequency several local minima."""
    return lfilter(
        [params["sigma"]], [1, -2 * params["damping"] * np.cos(params["frequency"]), params["damping"] ** 2], shocks
    )


# fmt: off
PROBLEMS = {
    "engine replacement": Problem(
        replacement, replacement_moments, {"upkeep": 0.3, "price": 4.0}, {"upkeep": (0.01, 2), "price": (0.5, 12)},
        1000, {"taste": simest.Uniform(8), "wear": simest.Uniform(8)}),
    "life-cycle savings": Problem(
        savings, lambda y: np.column_stack([y, y[:, 0] ** 2, y[:, 3] ** 2]), {"beta": 0.95, "rho": 2.5, "sigma": 0.3},
        {"beta": (0.7, 1.05), "rho": (0.5, 8), "sigma": (0.05, 0.8)}, 1000, simest.Normal(12)),
    "growth in levels": Problem(
        growth, growth_moments, {"level": 200.0, "saving": 0.2, "rho": 0.6, "sigma": 0.03},
        {"level": (10, 2000), "saving": (0.02, 0.6), "rho": (0, 0.95), "sigma": (0.002, 0.2)},
        600, simest.Normal(2), True),
    "histogram shares": Problem(
        scores, histogram, {"mu": 360.0, "sigma": 90.0}, {"mu": (100, 600), "sigma": (5, 300)}, 1000),
    "selection": Problem(
        selection, selection_moments, {"entry": 0.4, "mu": 2.0, "link": 0.4, "sigma": 0.5},
        {"entry": (-2, 2), "mu": (0, 5), "link": (-2, 2), "sigma": (0.05, 3)}, 2000, simest.Normal(3)),
    "mixture, quantiles": Problem(
        mixture, lambda y: np.sort(y)[np.arange(1, 20, 2) * len(y) // 20],
        {"share": 0.3, "low": 0.0, "gap": 3.0, "sigma": 1.0},
        {"share": (0.02, 0.98), "low": (-4, 4), "gap": (0.1, 8), "sigma": (0.1, 4)},
        2000, {"kind": simest.Uniform(), "noise": simest.Normal()}),
    "damped cycle": Problem(
        cycle, lambda y: np.column_stack([y[6:] * y[6 - lag : len(y) - lag] for lag in (0, 1, 3, 6)]),
        {"frequency": 1.3, "damping": 0.85, "sigma": 1.0},
        {"frequency": (0.05, 3.1), "damping": (0.1, 0.97), "sigma": (0.1, 4)}, 1000, simest.Normal(), True),
}
# fmt: on


class Fits:
    """One problem's data and common weights, and a count of the simulator's calls."""

    def __init__(self, name):
        self.problem = problem = PROBLEMS[name]
        self.calls, self.shocks = 0, []
        options = {"bounds": problem.box, "shocks": problem.shocks, "dynamic": problem.dynamic}
        model = simest.Model(self.simulate, problem.truth, **options)
        data = model.generate(problem.truth, problem.nobs, seed=SEED)
        self.estimator = simest.SMM(data, model, problem.moments, n_sim=N_SIM, seed=SEED)
        self.shocks.clear()
        # The first calls of a fit show its fixed shocks, which the peer gets too.
        fit = self.estimator.fit(fixed=problem.truth)
        self.shocks = self.shocks[:N_SIM]
        record = fit._record
        self.observed, self.cov, self.root = record.observed, record.cov_data + record.cov_simulation, record.whitener

    def simulate(self, params, shocks, alpha=1 / 3):
        self.calls += 1
        self.shocks += [shocks] * (len(self.shocks) < N_SIM)
        return self.problem.simulate({"alpha": alpha, **params}, shocks)

    def moments(self, x):
        sets = [
            self.problem.moments(self.simulate(dict(zip(self.problem.truth, x, strict=True)), e)) for e in self.shocks
        ]
        return np.mean([values.mean(axis=0) if values.ndim == 2 else values for values in sets], axis=0)

    def ours(self, start, n_starts):
        return self.estimator.fit(
            dict(zip(self.problem.truth, start, strict=True)), n_starts=n_starts
        ).params.to_numpy()

    def peer(self, start, algorithm):
        import estimagic
        import optimagic

        bounds = optimagic.Bounds(*np.array(list(self.problem.box.values()), dtype=float).T)
        arguments = {"optimize_options": algorithm, "bounds": bounds, "weights": "optimal"}
        return estimagic.estimate_msm(self.moments, self.observed, self.cov, start, **arguments).params


METHODS = {
    "simest": ("ours", 1),
    "simest, `n_starts=10`": ("ours", 10),
    "`scipy_ls_trf`": ("peer", "scipy_ls_trf"),
    "`scipy_neldermead`": ("peer", "scipy_neldermead"),
}


def experiment(rng, problem, start):
    fits = Fits(problem)
    box = np.array(list(fits.problem.box.values()), dtype=float).T
    x = qmc.scale(0.02 + 0.96 * qmc.LatinHypercube(box.shape[1], seed=SEED).random(20), *box)[start]
    figures = {}
    for label, (side, option) in METHODS.items():
        fits.calls = 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found = getattr(fits, side)(x, option)
            except Exception:
                # A fit that raises has not reached the minimum.
                found = x
        calls = fits.calls
        figures[label] = {"calls": calls, "criterion": np.sum((fits.root @ (fits.observed - fits.moments(found))) ** 2)}
    return figures


if __name__ == "__main__":
    args = options(__doc__, parts=PROBLEMS)
    draws = mc.Study(experiment, {"problem": args.only, "start": range(20)}).run(1, seed=SEED, n_jobs=args.jobs).draws
    rows = []
    for name, cell in draws.groupby("problem", sort=False, observed=True):
        best = cell.filter(like="[criterion]").min().min()
        row = {"Problem": name}
        for label in METHODS:
            # A rough criterion has no exact minimum. A gap of 4 in it is two standard errors.
            reached = (cell[f"{label}[criterion]"] < best + 4).mean()
            row[label] = f"{reached:.0%} ({cell[f'{label}[calls]'].median():.0f})"
        rows.append(row)
    report("hard_problems", rows, args.write)
