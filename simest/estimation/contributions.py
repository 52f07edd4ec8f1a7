"""The rows whose mean is the error of the statistics, and what they say about its covariance."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from simest._utils.linalg import column_means, group_sums, svd, whiten
from simest._utils.typing import Array
from simest.auxiliary.moments import Moments
from simest.draws.seeding import Stream
from simest.estimation.evaluator import Evaluator
from simest.estimation.hac import HAC, Measured, centred, cluster_covariance
from simest.estimation.problem import DataProblem

# Means given the regressors come from this many simulations, where the fit's own are too few.
COMPANIONS = 10


class Contributions:
    """The contributions of one problem's observed and simulated data sets."""

    def __init__(self, problem: DataProblem) -> None:
        self.problem, self.sample = problem, problem.sample

    def of(self, endog: Array) -> Array | None:
        """Return a data set's contributions, if they can be tied to its rows or clusters."""
        auxiliary, sample = self.problem.auxiliary, self.sample
        result = auxiliary.contributions(sample if endog is sample.endog else sample.with_endog(endog))
        if result is None:
            return None
        rows = auxiliary._aligned(result[:, None] if np.ndim(result) == 1 else result)
        if sample.groups is not None:
            lagged = not isinstance(auxiliary, Moments) and len(rows) < sample.nobs
            return rows if lagged or len(rows) in (sample.nobs, sample.n_groups) else None
        return rows if sample.dynamic or sample.exog is None or len(rows) == sample.nobs else None

    @cached_property
    def observed(self) -> Array | None:
        return self.problem.rows if self.problem.rows is not None else self.of(self.sample.endog)

    def clusters(self, n_rows: int) -> Array | None:
        """Return the cluster of each of `n_rows` contributions, or None if each is a cluster of its own."""
        sample = self.sample
        return None if sample.groups is None or n_rows == sample.n_groups else sample.groups[-n_rows:]

    def sandwich(self, rows: Array, kind: str, hac: HAC) -> Measured:
        """Return the covariance of the mean of `rows`."""
        if kind == "hac":
            return hac._estimate(rows, self.problem.auxiliary._memory)
        return Measured(cluster_covariance(rows, self.clusters(len(rows)) if kind == "cluster" else None), kind)

    def residuals(self, evaluator: Evaluator, theta: Array, top_up: bool) -> Array:
        """Return the contributions less their means given the regressors, which simulations estimate.

        With few simulations their variance is partly the model's, and not the data's own. That is right if the
        simulation noise is the model's too; otherwise `top_up` adds simulations.
        """
        assert self.observed is not None
        batch = self.problem.scheme.batch
        sets: Iterable[Array] = itertools.islice(evaluator.datasets(theta, evaluator.fixed), 0, None, batch)
        count = self.problem.n_sim // batch
        if top_up and count < COMPANIONS:
            extra = evaluator.batches(Stream.CONDITIONAL, COMPANIONS - count, None)
            sets, count = itertools.chain(sets, *(evaluator.datasets(theta, more) for more in extra)), COMPANIONS
        residuals = self.observed * count
        for endog in sets:
            rows = self.of(endog)
            if rows is None or rows.shape != residuals.shape or not np.isfinite(rows).all():
                raise ValueError(
                    "The contributions of simulated data do not line up with the observed ones, or are not finite. "
                    'Return a row for every observation, or use cov_type="simulated".'
                )
            residuals -= rows
            # Freed before the next are computed, which lowers the peak of memory.
            del rows
        residuals /= np.sqrt(count * (count + 1))
        return residuals

    def out_of_sample(self, rows: Array, kind: str, span: int, whitened: Array, whitener: Array) -> Array:
        """Inflate `rows` to what they would be under weights that did not see them.

        Optimal weights are fitted to the contributions, like a regression on the over-identifying part of them,
        so the plain sandwich is too small. Dividing by one less the leverage in that regression is the jackknife's
        remedy (HC3). `whitened` is the whitened Jacobian, and `span` the rows of one independent piece.
        """
        columns, n = centred(rows), len(rows)
        units = np.arange(n) // span if kind == "hac" else self.clusters(n) if kind == "cluster" else None
        spare = svd(whitened.T)[2][whitened.shape[1] :] @ whitener
        spare = spare @ (columns if units is None else group_sums(units, columns))
        spare = whiten(spare @ spare.T).matrix @ spare
        inflation = 1 / (1 - np.minimum(np.einsum("ij,ij->j", spare, spare), 0.5))
        columns *= inflation if units is None else inflation[units]
        return columns.T

    def are_influences(self) -> bool:
        """Tell whether there are contributions, and they hold no estimate whose error matters.

        The mean in a third central moment is such an estimate. Two halves of the data give it opposite errors, so
        their contrast shows its first-order effect.
        """
        rows, sample = self.observed, self.sample
        if rows is None or not isinstance(self.problem.auxiliary, Moments):
            return rows is not None
        lost, ordered = sample.nobs - len(rows), sample.dynamic and sample.groups is None
        if lost < 0 or sample.n_groups < 16 or (lost and not ordered):
            return True
        units = np.arange(sample.n_groups) if ordered else shuffled(sample.n_groups)
        blocks = (units if sample.groups is None else units[sample.groups]) * 16 // sample.n_groups

        def gap(half: Array) -> Array:
            part = self.problem.auxiliary.contributions(sample.take(half))
            whole = half[lost:] - half[: len(half) - lost] == lost
            return column_means((part - rows.take(half[lost:] - lost, axis=0)).compress(whole, axis=0))

        try:
            gaps = [gap(np.flatnonzero(blocks & 8))]
            if np.all(np.abs(gaps[0]) <= 1e-12 * np.abs(rows[:100]).max(axis=0)):
                return True
            gaps += [
                gap(np.flatnonzero(mask)) for bit in (8, 4, 2, 1) for mask in (blocks & bit, ~blocks & bit)[bit == 8 :]
            ]
        except Exception:
            # A function that is tied to the sample's size cannot be checked in this way.
            return True
        effect = np.sqrt(np.mean((np.subtract(gaps[::2], gaps[1::2]) / 2) ** 2, axis=0))
        sd = np.sqrt(self.sandwich(rows, natural_sandwich(self.problem), HAC()).cov.diagonal())
        return bool(np.all(effect <= 0.1 * sd + 1e-10 * np.abs(self.problem.observed)))


def shuffled(n: int) -> Array:
    """Return fixed random ranks below `n`, which split a sample for checks. Long shuffles are slow, so they repeat."""
    size = min(n, 2**17)
    order = np.random.default_rng(0).permutation(size)
    return order if size == n else np.resize(order * n // size, n)


def natural_sandwich(problem: DataProblem) -> str:
    return "cluster" if problem.sample.groups is not None else "hac" if problem.sample.dynamic else "robust"
