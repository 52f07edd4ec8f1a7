"""The wild cluster bootstrap: its p-values beside wildboottest's, and its level with 10 clusters."""

import warnings

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from _report import options, report

from simest import inference
from simest import montecarlo as mc

EQUAL = np.repeat(np.arange(10), 30)
UNEQUAL = np.repeat(np.arange(10), [5, 7, 10, 13, 18, 24, 33, 45, 61, 84])
# The clusters, and how many of them a dummy treats. With none, the regressor is continuous.
DESIGNS = {
    "Equal clusters": (EQUAL, 0),
    "Clusters of 5 to 84 rows": (UNEQUAL, 0),
    "Five clusters treated": (EQUAL, 5),
    "Two clusters treated": (EQUAL, 2),
}


def peer(args):
    from wildboottest.wildboottest import wildboottest

    warnings.filterwarnings("ignore", r"2\^G")
    data = sm.datasets.grunfeld.load_pandas().data
    firms = data["firm"].factorize()[0]
    model = smf.ols("invest ~ value + capital", data)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": firms})
    rows = []
    for name in fit.params.index:
        ours = inference.bootstrap_test(fit, {name: 0}, reps=9999)
        theirs = wildboottest(model, param=name, cluster=firms, B=9999, show=False, parallel=False)["p-value"].item()
        row = {"Coefficient": name, "t": f"{ours.statistic:.3f}"}
        rows.append(row | {"simest": f"{ours.pvalue:.4f}", "wildboottest": f"{theirs:.4f}"})
    return rows


def experiment(rng, design):
    groups, n_treated = DESIGNS[design]
    x, y = rng.normal(size=(2, 10))[:, groups] + rng.normal(size=(2, len(groups)))
    if n_treated:
        x = 1.0 * (groups < n_treated)
    fit = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    return {
        "Clustered t test": fit.pvalues[1],
        "Random signs": inference.bootstrap_test(fit, {"x1": 0}, seed=rng).pvalue,
        "Webb's weights": inference.bootstrap_test(fit, {"x1": 0}, weights="webb", seed=rng).pvalue,
    }


def levels(args):
    results = mc.Study(experiment, {"design": list(DESIGNS)}).run(args.reps, seed=1, n_jobs=args.jobs)
    sizes = results.measure("size").pivot("output").to_frame()["size"]
    return [{"Design": design} | (100 * row).map("{:.1f}".format).to_dict() for design, row in sizes.iterrows()]


PARTS = {"peer": peer, "levels": levels}

if __name__ == "__main__":
    arguments = options(__doc__, reps=5000, parts=PARTS)
    for part in arguments.only:
        report(f"wild_cluster_{part}", PARTS[part](arguments), arguments.write)
