"""What a fit says about its own identification and its moments."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from simest._utils.linalg import column_norms, identified_directions, pseudo_inverse, svd, unidentified, whiten
from simest._utils.typing import Array
from simest.estimation.descent import TOLERANCE, Point
from simest.estimation.evaluator import Evaluator
from simest.estimation.record import Record
from simest.estimation.replication import Refitter, numerics
from simest.estimation.search import Minimum, Search
from simest.inference.result import HypothesisTest, Printout

# A direction is weak if it moves the moments this many times less than the strongest (Belsley's rule of thumb).
_WEAK = 30


@dataclass(frozen=True, repr=False, eq=False)
class Identification(Printout):
    """The conditioning of the Jacobian, with moments in standard errors and columns of unit length.

    Attributes
    ----------
    rank : int
        The number of directions in which the parameters move the moments.
    condition_number : float
        The largest singular value over the smallest.
    directions : DataFrame
        A row for each direction, from strong to weak: its singular value and the parameters' loadings.
    weak : list of list of str
        The parameters of each direction that is more than 30 times weaker than the strongest.
    """

    rank: int
    condition_number: float
    directions: pd.DataFrame
    weak: list[list[str]]

    def __str__(self) -> str:
        lines = [f"Rank {self.rank} of {len(self.directions)}, condition number {self.condition_number:.4g}"]
        lines += [self.directions.round(3).to_string()] + [f"Weak direction: {', '.join(names)}" for names in self.weak]
        return "\n".join(lines)


def identification(record: Record) -> Identification:
    whitened = record.whitener @ record.jacobian
    _, values, right = svd(whitened / column_norms(whitened))
    rank = record.rank
    weak = [
        [name for name, loading in zip(record.free, row, strict=True) if abs(loading) > 0.2 * np.abs(row).max()]
        for value, row in zip(values, right, strict=True)
        if value * _WEAK <= values[0]
    ]
    condition = np.inf if rank < len(values) else float(values[0] / values[-1]) if rank else np.nan
    table = pd.DataFrame(np.column_stack([values, right]), columns=["singular value", *record.free])
    return Identification(rank, condition, table, weak)


def j_test(record: Record) -> HypothesisTest:
    name, null, df = "J test of the over-identifying restrictions", "The model matches every moment", record.j_df
    if df < 1 or not record.converged:
        why = (
            "The model is just identified, so no restriction is left"
            if df < 1
            else "The search did not converge, so there is nothing"
        )
        return HypothesisTest(name, np.nan, np.nan, null, df=df, note=f"{why} to test.")
    note = (
        "" if record.weights in ("optimal", "iterated") else "The statistic is taken after one optimally weighted step."
    )
    note += " The estimate is on a bound, so the test rejects too often." if record.at_bound else ""
    pvalue = float(special.chdtrc(df, record.j_statistic))
    return HypothesisTest(name, record.j_statistic, pvalue, null, f"chi2({df})", df, note=note.strip())


def moment_fit(record: Record) -> pd.DataFrame:
    cov = record.cov_data + record.cov_simulation
    # The estimate absorbs part of each moment's error, and all of it if the model is just identified.
    left = np.eye(len(cov)) - record.jacobian @ record.sensitivity[[record.names.index(name) for name in record.free]]
    variance, gap = np.einsum("ij,jk,ik->i", left, cov, left), record.observed - record.fitted
    spread = np.sqrt(np.where(variance > 1e-9 * cov.diagonal(), variance, np.nan))
    columns = {"observed": record.observed, "simulated": record.fitted, "difference": gap}
    return pd.DataFrame(columns | {"std_err": np.sqrt(cov.diagonal()), "t": gap / spread}, index=record.moment_names)


def precision_loss(record: Record, bse: Array) -> pd.DataFrame:
    cov, columns = record.cov_data + record.cov_simulation, {}
    weights = record.weight_root.T @ record.weight_root
    for i, name in enumerate(record.moment_names):
        keep = np.delete(np.arange(len(cov)), i)
        columns[name] = np.full(len(bse), np.inf)
        if len(keep):
            part, jacobian = cov[np.ix_(keep, keep)], record.jacobian[keep]
            root = metric = whiten(part, 1e-13 * np.abs(record.observed[keep])).matrix
            if record.weights not in ("optimal", "iterated"):
                root = whiten(weights[np.ix_(keep, keep)]).matrix @ weights[np.ix_(keep, keep)]
            basis, null, norms = identified_directions(metric @ jacobian)
            sensitivity = record.tangent @ basis @ pseudo_inverse(root @ jacobian @ basis) @ root
            sd = np.sqrt(np.einsum("ij,jk,ik->i", sensitivity, part, sensitivity))
            columns[name] = np.where(unidentified(record.tangent, null, norms), np.inf, sd)
    whole = np.sqrt(np.einsum("ij,jk,ik->i", record.sensitivity, cov, record.sensitivity))
    return pd.DataFrame(columns, index=record.names).div(np.where(np.isnan(bse), np.nan, whole), axis=0) - 1


def profile(base: Refitter, name: str, values: Array) -> pd.DataFrame:
    """Minimise the criterion over the other parameters at each value, outwards from the estimate."""
    best, evaluator = base.fit.minima[0], Evaluator(base.problem)
    index, search = best.space.names.index(name), Search(base.fit.criterion, TOLERANCE, persist=False)
    rows = np.full((len(values), len(best.theta) + 1), np.nan)
    order = np.argsort(np.abs(values - best.theta[index]))
    with numerics():
        for side in (values >= best.theta[index], values < best.theta[index]):
            theta = best.theta.copy()
            for row in order[side[order]]:
                theta[index] = values[row]
                try:
                    space = best.space.at(theta.copy(), without=index)
                except ValueError:
                    # The constraints leave no room at this value.
                    continue
                origin = Minimum(space, Point(space.start, np.empty(0)), best.rough, True)
                point = origin.solver(evaluator, search.criterion).at(space.start)
                if np.isfinite(point.moments).all():
                    found = search.run(evaluator, replace(origin, point=point))
                    theta, rows[row] = found.theta.copy(), [search.criterion.value(found.point.moments), *found.theta]
    table = pd.DataFrame(rows, index=pd.Index(values, name=name), columns=["criterion", *best.space.names])
    return table.drop(columns=name)
