"""Reproduce Tables 1 to 3 and equations 26 and 27 of Abadir and Paruolo (2008): efficiency gains in an AR(1)."""

import numpy as np
import pandas as pd
from _report import options, report

from simest import montecarlo as mc

ALPHAS = [0.0, 0.25, 0.5, 0.75, 0.8, 0.85, 0.9, 0.95, 0.99, 1.0]
LENGTHS = [26, 50, 100, 200, 400]
# The cells of each table, and the mean, minimum and maximum over them.
TABLES = {
    1: (
        "alpha >= 0",
        {
            "AV1": (1.54, 1.4, 1.7),
            "AV2": (1.03, 1.0, 1.2),
            "CV2": (20.9, 1.3, 184),
            "CV3": (21.1, 1.3, 186),
            "c": (0.99, 0.83, 1.2),
        },
    ),
    2: (
        "alpha < 1",
        {
            "AV1": (1.53, 1.4, 1.7),
            "AV2": (1.01, 1.0, 1.1),
            "CV1": (23.2, 1.1, 185),
            "CV2": (23.0, 1.4, 184),
            "CV3": (23.3, 1.4, 186),
            "c": (0.98, 0.83, 1.2),
        },
    ),
    3: (
        "alpha > 0",
        {
            "AV1": (1.53, 1.4, 1.7),
            "AV2": (1.03, 1.0, 1.2),
            "AV3": (4.33, 2.0, 18),
            "AV4": (4.33, 2.0, 18),
            "CV2": (15.2, 1.3, 140),
            "CV3": (15.4, 1.3, 142),
            "c": (0.99, 0.83, 1.2),
        },
    ),
}
# The method, the level of alpha left out, the formula, and the published coefficients with their standard errors.
SURFACES = {
    26: (
        "AV1",
        0.1,
        "I(np.log(value * (5 + alpha**2))) ~ I(alpha**T) + I(alpha**T / T**0.5) + I(np.sinh(alpha**2) / T**0.5)",
        {"1": (2.07, 0.005), "α^T": (0.21, 0.02), "α^T / √T": (-0.82, 0.19), "sinh(α²) / √T": (0.36, 0.07)},
    ),
    27: (
        "AV4",
        0.0,
        "I(np.log(value / (1 + 1 / alpha**2))) ~ I(np.cosh(alpha**2) / T**0.5)",
        {"1": (-0.017, 0.0051), "cosh(α²) / √T": (0.28, 0.03)},
    ),
}


def experiment(rng, size, alpha, T):
    return mc.ar1_variates(rng.standard_normal((T, size)), alpha)


def gains(draws):
    """Return the gain of every method in every cell, and the coefficient c of CV3."""
    rows = []
    for (alpha, length), cell in draws.groupby(["alpha", "T"]):
        y = cell["estimate"]
        fits = {name: mc.mean(y, antithetic=cell[name], coefficient="unit") for name in ("AV1", "AV2", "AV3", "AV4")}
        fits |= {name: mc.mean(y, cell[name], coefficient="unit") for name in ("CV1", "CV2")}
        fits["CV3"] = mc.mean(y, cell["CV2"])
        rows += [(alpha, length, name, fit.gain, fit.gain_se) for name, fit in fits.items()]
        # The coefficient is a ratio of means, which gives its standard error.
        c, x = fits["CV3"].coefficients[0], cell["CV2"] - cell["CV2"].mean()
        rows.append((alpha, length, "c", c, (x * (y - y.mean() - c * x)).sem() / x.var()))
    return pd.DataFrame(rows, columns=["alpha", "T", "method", "value", "se"])


def table_rows(figures):
    for number, (cells, published) in TABLES.items():
        for method, (mean, low, high) in published.items():
            ours = figures[figures["method"] == method].query(f"alpha != 0.1 and {cells}")
            smallest, largest = ours.loc[ours["value"].idxmin()], ours.loc[ours["value"].idxmax()]
            se = np.linalg.norm(ours["se"]) / len(ours)
            # The paper's figure has a like Monte Carlo error, and is rounded to three digits.
            rounding = (0.1 if mean > 10 else 0.01) / 12**0.5
            yield {
                "Table": number,
                "Method": method,
                "Paper: mean, min, max": f"{mean}, {low}, {high}",
                "Mean (s.e.)": f"{ours['value'].mean():.3f} ({se:.3f})",
                "Min (s.e.)": f"{smallest['value']:.2f} ({smallest['se']:.2f})",
                "Max (s.e.)": f"{largest['value']:.2f} ({largest['se']:.2f})",
                "z of the mean": f"{(ours['value'].mean() - mean) / np.hypot(2**0.5 * se, rounding):.1f}",
            }


def surface_rows(figures):
    for number, (method, left_out, formula, published) in SURFACES.items():
        surface = mc.response_surface(formula, figures[(figures["method"] == method) & (figures["alpha"] != left_out)])
        test = surface.lack_of_fit
        for (term, (paper, paper_se)), value, se in zip(published.items(), surface.params, surface.bse, strict=True):
            yield {
                "Equation": number,
                "Term": term,
                "Paper (s.e.)": f"{paper} ({paper_se})",
                "simest (s.e.)": f"{value:.3f} ({se:.3f})",
                "z": f"{(value - paper) / np.hypot(se, paper_se):.1f}",
                "Lack of fit": f"χ²({test.df}) = {test.statistic:.0f}, p = {test.pvalue:.2g}" * (term == "1"),
            }


def main():
    args = options(__doc__, reps=10_000)
    # Equation 27 puts 0.1 in place of 0, where the gain is infinite.
    study = mc.Study(experiment, design={"alpha": [*ALPHAS, 0.1], "T": LENGTHS}, batch=1000)
    figures = gains(study.run(reps=args.reps, seed=2008, n_jobs=args.jobs).draws)
    report("abadir_paruolo_gains", list(table_rows(figures)), args.write)
    report("abadir_paruolo_surfaces", list(surface_rows(figures)), args.write)


if __name__ == "__main__":
    main()
