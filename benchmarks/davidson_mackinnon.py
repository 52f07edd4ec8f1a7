"""Reproduce Tables 1 and 2 of Davidson and MacKinnon (1990): gains and coverage with control variates."""

import warnings

import numpy as np
from _report import options, report
from scipy import special, stats

from simest import montecarlo as mc
from simest.exceptions import ReplicationWarning

SQUARED_CORRELATIONS = [0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]
TABLE_1 = {
    ("mean", None): [2.00, 2.50, 3.33, 5.00, 10.00, 20.00, 100.00],
    ("variance", None): [1.33, 1.56, 1.96, 2.78, 5.26, 10.26, 50.25],
    (0.5, "optimal"): [1.50, 1.69, 1.97, 2.44, 3.48, 4.95, 11.10],
    (0.5, "binary"): [1.33, 1.47, 1.66, 1.99, 2.72, 3.75, 8.12],
    (0.25, "optimal"): [1.45, 1.62, 1.88, 2.32, 3.29, 4.67, 10.45],
    (0.25, "binary"): [1.29, 1.41, 1.59, 1.90, 2.58, 3.55, 7.62],
    (0.1, "optimal"): [1.33, 1.48, 1.69, 2.06, 2.89, 4.08, 9.09],
    (0.1, "binary"): [1.21, 1.31, 1.46, 1.71, 2.30, 3.13, 6.66],
    (0.05, "optimal"): [1.26, 1.38, 1.56, 1.88, 2.62, 3.68, 8.17],
    (0.05, "binary"): [1.16, 1.24, 1.36, 1.59, 2.11, 2.85, 6.05],
    (0.025, "optimal"): [1.20, 1.30, 1.46, 1.74, 2.40, 3.35, 7.41],
    (0.025, "binary"): [1.11, 1.18, 1.29, 1.49, 1.95, 2.62, 5.50],
    (0.01, "optimal"): [1.14, 1.22, 1.35, 1.59, 2.16, 3.00, 6.61],
    (0.01, "binary"): [1.08, 1.13, 1.22, 1.38, 1.78, 2.37, 4.91],
}
TABLE_1_REPS = 1_000_000

DESIGN = {"df": [5, 10, 30], "N": [500, 1000, 2000]}
PAPER_REPS = 10_000
# Coverage in percent, and the plain estimator's mean squared error over this one's.
COVERAGE = {
    "mean, plain": [94.7, 95.0, 95.2, 95.2, 95.4, 95.0, 94.8, 94.9, 94.8],
    "mean, optimal": [95.3, 94.6, 95.2, 95.3, 95.8, 95.3, 94.6, 95.0, 95.5],
    "variance, plain": [90.9, 92.4, 92.9, 94.1, 94.9, 94.9, 94.6, 94.5, 94.6],
    "variance, optimal": [88.7, 90.2, 91.6, 92.5, 93.4, 93.7, 93.2, 94.0, 94.2],
    "2.5% tail, plain": [94.7, 94.0, 94.3, 94.6, 96.2, 94.8, 92.2, 95.8, 95.2],
    "2.5% tail, optimal": [93.9, 94.5, 94.6, 93.3, 95.4, 95.1, 92.9, 94.4, 94.4],
    "2.5% tail, binary": [94.0, 94.5, 94.9, 93.3, 95.1, 95.0, 93.0, 94.5, 94.4],
    "5% quantile, plain": [91.3, 92.2, 93.1, 91.6, 93.5, 93.6, 92.4, 93.1, 93.1],
    "5% quantile, optimal": [90.4, 91.8, 91.9, 90.7, 92.9, 93.1, 91.8, 92.9, 93.7],
    "5% quantile, binary": [90.4, 91.9, 92.0, 90.8, 93.0, 92.9, 91.3, 93.2, 93.9],
    "1% quantile, plain": [86.1, 88.4, 91.4, 86.6, 89.1, 91.7, 87.0, 89.9, 91.0],
    "1% quantile, optimal": [82.3, 86.9, 90.7, 83.3, 88.0, 91.0, 84.4, 88.9, 90.0],
    "1% quantile, binary": [84.6, 87.8, 90.4, 84.4, 88.1, 91.1, 84.0, 89.3, 89.7],
}
RATIO = {
    "mean, optimal": [6.72, 6.60, 6.54, 16.70, 16.65, 17.54, 55.08, 57.15, 58.22],
    "variance, optimal": [1.36, 1.28, 1.40, 2.92, 2.91, 2.88, 9.22, 9.59, 9.46],
    "2.5% tail, optimal": [1.67, 1.69, 1.71, 2.00, 1.99, 1.99, 2.91, 2.93, 2.95],
    "2.5% tail, binary": [1.30, 1.31, 1.33, 1.56, 1.54, 1.55, 2.31, 2.29, 2.34],
    "5% quantile, optimal": [1.60, 1.63, 1.65, 2.15, 2.15, 2.24, 3.59, 3.66, 3.81],
    "5% quantile, binary": [1.41, 1.44, 1.43, 1.83, 1.83, 1.85, 2.84, 3.00, 3.04],
    "1% quantile, optimal": [0.29, 0.98, 1.08, 0.63, 1.25, 1.30, 1.76, 1.95, 1.99],
    "1% quantile, binary": [1.00, 1.07, 1.09, 1.19, 1.25, 1.26, 1.71, 1.80, 1.79],
}
# In units of 0.0001.
BIAS = {
    "5% quantile, plain": [-5, -7, -18, 6, 7, 5, 6, 5, 15],
    "5% quantile, optimal": [-53, -33, -24, -28, -20, -5, -8, -8, -9],
    "5% quantile, binary": [-30, -22, -21, -11, -14, 0, 1, -6, -2],
    "1% quantile, plain": [-100, -12, -23, -8, 19, -19, 21, 42, 10],
    "1% quantile, optimal": [-867, -203, -109, -300, -99, -72, -78, -26, -24],
    "1% quantile, binary": [-168, -49, -43, -60, -26, -36, -7, 0, -4],
}


def normal_pair(rng, size, r2):
    x, noise = rng.standard_normal((2, size))
    return {"x": x, "y": np.sqrt(r2) * x + np.sqrt(1 - r2) * noise}


def table_1(args):
    """Measure the gains that the paper derives, with the library's estimators on a million normal pairs."""
    rows = {key: {"Quantity": key[0] if key[1] is None else f"{key[0]:.1%} tail, {key[1]}"} for key in TABLE_1}
    worst = dict.fromkeys(TABLE_1, 0.0)
    for column, r2 in enumerate(SQUARED_CORRELATIONS):
        draws = mc.Study(normal_pair, {"r2": [r2]}, batch=100_000).run(TABLE_1_REPS, seed=1990).draws
        for (quantity, kind), published in TABLE_1.items():
            if kind is None:
                fit = getattr(mc, quantity)(draws["y"], normal_control=draws["x"])
            else:
                critical = stats.norm.isf(quantity)
                fit = mc.probability(draws["y"], above=critical, normal_control=draws["x"], control_type=kind)
            rows[quantity, kind][f"ρ² = {r2}"] = f"{fit.gain:.2f} / {published[column]:.2f}"
            # The second term is the error of the paper's rounding.
            z = (fit.gain - published[column]) / np.hypot(fit.gain_se, 0.01 / 12**0.5)
            worst[quantity, kind] = max(worst[quantity, kind], z, key=abs)
    rows = [row | {"Largest z": f"{worst[key]:.1f}"} for key, row in rows.items()]
    report("davidson_mackinnon_gains", rows, args.write)


def student_study(rng, df, N):
    """Run one whole Monte Carlo study of N draws, and return the error of each estimate and whether it is covered."""
    x = rng.standard_normal(N)
    y = x / np.sqrt(rng.chisquare(df, N) / df)
    critical = stats.norm.isf(0.025)
    fits = {
        "mean": (0.0, mc.mean(y), mc.mean(y, x)),
        "variance": (df / (df - 2), mc.variance(y), mc.variance(y, x**2 - 1)),
        "2.5% tail": (
            stats.t.sf(critical, df),
            mc.probability(y, above=critical),
            mc.probability(y, above=critical, normal_control=x),
            mc.probability(y, (x > critical) - 0.025, above=critical),
        ),
    }
    for q in (0.05, 0.01):
        controlled = [mc.quantile(y, q, normal_control=x, control_type=kind) for kind in ("optimal", "binary")]
        fits[f"{q:.0%} quantile"] = (stats.t.ppf(q, df), mc.quantile(y, q), *controlled)
    outputs = {"error": {}, "covered": {}}
    for quantity, (true, *estimates) in fits.items():
        for kind, estimate in zip(("plain", "optimal", "binary"), estimates, strict=False):
            lower, upper = estimate.conf_int()
            outputs["error"][f"{quantity}, {kind}"] = estimate.value - true
            outputs["covered"][f"{quantity}, {kind}"] = lower <= true <= upper
    return outputs


def coverage(cell, name):
    covered = mc.probability(cell[f"covered[{name}]"])
    return 100 * covered.value, 100 * covered.se


def error_ratio(cell, name):
    plain, ours = cell[f"error[{name.split(',')[0]}, plain]"] ** 2, cell[f"error[{name}]"] ** 2
    ratio = plain.mean() / ours.mean()
    return ratio, (plain - ratio * ours).sem() / ours.mean()


def bias(cell, name):
    error = mc.mean(cell[f"error[{name}]"])
    return 1e4 * error.value, 1e4 * error.se


def table_2(args):
    # Student's t with 5 degrees of freedom is meant to strain the estimate of a variance.
    warnings.filterwarnings("ignore", "In these draws the tails", ReplicationWarning)
    draws = mc.Study(student_study, DESIGN).run(args.reps, seed=1990, n_jobs=args.jobs).draws
    tables = [("coverage", COVERAGE, coverage, 1), ("ratios", RATIO, error_ratio, 2), ("bias", BIAS, bias, 0)]
    for table, published, figure, digits in tables:
        rows = []
        for name, papers in published.items():
            row, scores = {"Estimate": name}, []
            for ((df, n), cell), paper in zip(draws.groupby(list(DESIGN)), papers, strict=True):
                value, se = figure(cell, name)
                row[f"d = {df}, N = {n}"] = f"{value:.{digits}f} / {paper:.{digits}f}"
                scores.append((value - paper) / (se * np.sqrt(1 + args.reps / PAPER_REPS)))
            rows.append(row | {"Largest z": f"{max(scores, key=abs):.1f}"})
        report(f"davidson_mackinnon_{table}", rows, args.write)


def kernel_study(rng, df, N):
    """Say whether the plain 1% quantile's interval covers, if a Gaussian kernel estimates the density."""
    y = rng.standard_t(df, N)
    quantile = mc.quantile(y, 0.01).value
    bandwidth = 1.06 * y.std(ddof=1) * N**-0.2
    density = np.exp(-(((y - quantile) / bandwidth) ** 2) / 2).mean() / (bandwidth * np.sqrt(2 * np.pi))
    return abs(quantile - special.stdtrit(df, 0.01)) <= 1.96 * np.sqrt(0.01 * 0.99 / N) / density


def kernel(args):
    name = "1% quantile, plain"
    results = mc.Study(kernel_study, DESIGN).run(args.reps, seed=1990, n_jobs=args.jobs)
    shares = results.draws.groupby(list(DESIGN))["value"].mean()
    row = {"Estimate": name}
    for ((df, n), share), paper in zip(shares.items(), COVERAGE[name], strict=True):
        row[f"d = {df}, N = {n}"] = f"{100 * share:.1f} / {paper:.1f}"
    report("davidson_mackinnon_kernel", [row], args.write)


if __name__ == "__main__":
    parts = {"table1": table_1, "table2": table_2, "kernel": kernel}
    arguments = options(__doc__, reps=4000, parts=parts)
    for part in arguments.only:
        parts[part](arguments)
