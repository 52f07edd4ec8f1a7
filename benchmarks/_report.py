"""What the benchmarks share: options, and Markdown tables that the docs include."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

TABLES = Path(__file__).resolve().parent.parent / "docs" / "tables"


def options(doc, reps=None, parts=None):
    """Parse the common command line. `parts` are names that can be run on their own."""
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--reps", type=int, default=reps, help="replications")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes")
    parser.add_argument("--write", action="store_true", help="replace the tables in docs/tables")
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    return parser.parse_args()


def report(name, rows, write):
    """Print rows (dicts with the same keys) as a Markdown table, and store it if asked."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    print(f"\n{name}\n\n{text}", flush=True)
    if write:
        TABLES.mkdir(exist_ok=True)
        (TABLES / f"{name}.md").write_text(text, encoding="utf-8")


def replicate(function, seed, args, share=1.0):
    """Call `function(rng)` for a share of the replications, and stack each entry of the dicts that it returns."""

    def quietly(index):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(np.random.default_rng([seed, index]))

    found = Parallel(args.jobs)(delayed(quietly)(index) for index in range(max(round(share * args.reps), 1)))
    return {name: np.array([one[name] for one in found]) for name in found[0]}


def outputs(results, truth, prefix=""):
    """Return what a study records of one fit: errors, standard errors, and J's p-value."""
    figures = {"error": results.params[list(truth)] - list(truth.values()), "se": results.bse[list(truth)]}
    interval = results.conf_int().loc[list(truth)]
    true = list(truth.values())
    figures["covers"] = ((interval["lower"] <= true) & (interval["upper"] >= true)).astype(float)
    figures |= {"j": results.j_test().pvalue, "converged": float(results.converged)}
    return {prefix + name: value for name, value in figures.items()}


def columns(draws, name):
    """Return the outputs `name[...]` of a study's draws as an array, without those that the cell lacks."""
    return draws.filter(regex=rf"^{name}\[").dropna(axis=1, how="all").to_numpy()


def coverage(draws, prefix=""):
    """Return each parameter's coverage by its 95% interval. A failed fit or a missing standard error is a miss."""
    return (columns(draws, prefix + "covers") == 1).mean(axis=0)


def percents(values):
    return ", ".join(f"{100 * value:.1f}" for value in values)
