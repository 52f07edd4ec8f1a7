"""The two tables of Forneron (2019): a normal sample's variance, and an ARMA(1,1) by short paths."""

import warnings

import numpy as np
from _report import options, report

import simest
from simest import montecarlo as mc
from simest.auxiliary import AR
from simest.models import ARMA

NORMAL = simest.Model(lambda p, e: p["mu"] + np.sqrt(p["var"]) * e, {"mu": 0.0, "var": 1.0}, bounds={"var": (0, None)})
NORMAL_SLIDES = {1: (2.00, 4.10, 2.08), 2: (2.00, 3.14, 2.02)}
ARMA_SLIDES = {"pseudo-random": (1.62, 1.89, 1.05), "qMCMD-1": (1.20, 1.35, 0.76), "qMCMD-2": (1.43, 1.55, 0.97)}
# The slides omit the design; these values fit their maximum-likelihood column.
TRUTH = {"ar.L1": 0.5, "ma.L1": 0.5, "sigma2": 1.0}


def normal(rng, n_sim):
    y, moments = rng.standard_normal(200), lambda y: np.column_stack([y, (y - y.mean()) ** 2])
    fits = {kind.__name__: kind(y, NORMAL, moments, n_sim=n_sim, seed=rng).fit() for kind in (simest.SMM, simest.QMCMD)}
    return {"none": y.var()} | {name: fit.params["var"] for name, fit in fits.items()}


def transition(params, state, shocks):
    """The state is the outcome and its innovation."""
    following = np.empty_like(state)
    following[:, 1] = params["sigma2"] ** 0.5 * shocks
    following[:, 0] = params["ar.L1"] * state[:, 0] + params["ma.L1"] * state[:, 1] + following[:, 1]
    return following


def arma(rng):
    model = ARMA(1, 1, constant=False)
    by_path = simest.MarkovModel(
        transition, TRUTH, bounds=model.bounds, observe=lambda p, s: s[:, 0], initial=[0, 0], burn=20
    )
    y, figures = model.generate(TRUTH, 1000, seed=rng), {}
    for name, kind, used in zip(
        ARMA_SLIDES, (simest.IndirectInference, simest.QMCMD, simest.QMCMD), (model, model, by_path), strict=True
    ):
        rho, theta, sigma2 = kind(y, used, AR(4, constant=False), n_sim=1, seed=rng).fit().params
        figures[name] = {"ρ": rho, "θ": theta, "σ": np.sqrt(sigma2)}
    return figures


if __name__ == "__main__":
    args = options(__doc__, reps=1000)
    warnings.simplefilter("once")
    draws, rows = mc.Study(normal, {"n_sim": [1, 2]}).run(args.reps, seed=1, n_jobs=args.jobs).draws, []
    for n_sim, cell in draws.groupby("n_sim"):
        figures = [mc.variance(np.sqrt(200) * cell[name]) for name in ("none", "SMM", "QMCMD")]
        cells = [
            f"{f.value:.2f} ± {f.se:.2f} ({slide:.2f})" for f, slide in zip(figures, NORMAL_SLIDES[n_sim], strict=True)
        ]
        rows.append(dict(zip(["n_sim", "No simulation", "Pseudo-random", "Scrambled"], [n_sim, *cells], strict=True)))
    report("forneron_normal", rows, args.write)
    draws, rows = mc.Study(arma).run(args.reps, seed=1, n_jobs=args.jobs).draws, []
    for name, slides in ARMA_SLIDES.items():
        rows.append({"Draws": name})
        for parameter, slide in zip("ρθσ", slides, strict=True):
            figure = mc.variance(np.sqrt(1000) * draws[f"{name}[{parameter}]"])
            rows[-1][parameter] = f"{figure.value**0.5:.2f} ± {figure.se / 2 / figure.value**0.5:.2f} ({slide:.2f})"
    report("forneron_arma", rows, args.write)
