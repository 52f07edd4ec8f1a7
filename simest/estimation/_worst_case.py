"""Inference that holds whatever the unknown correlations among moments are (Cocci and Plagborg-Møller 2025).

A fit first takes those correlations as zero. A linear function of the moments is given by its `loadings`, and what
is computed here is how much other correlations could add to its variance.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, special
from scipy.sparse import csgraph

from simest._utils.linalg import pseudo_inverse, whiten
from simest._utils.typing import Array

UNKNOWN_CORRELATIONS = "the worst case over the unknown correlations"
# The bound of Székely and Bakirov (2003) on a quadratic form holds for p-values up to this.
_LARGEST_BOUNDED_PVALUE = 0.215
_MOST_SWEEPS = 1000
_SETTLED = 1e-10


@dataclass(frozen=True, eq=False)
class WorstCase:
    """`cov` is the covariance of the observed moments, with NaN where it is unknown. It is empty if all is known."""

    cov: Array = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, *covs: Array) -> WorstCase:
        """Join the covariances of independent sources. A moment without variance has no correlations to know."""
        cov = linalg.block_diag(*covs)
        varies = cov.diagonal() > 0
        cov = np.where(np.outer(varies, varies), cov, 0.0)
        return cls(cov) if np.isnan(cov).any() else cls()

    def __bool__(self) -> bool:
        return len(self.cov) > 0

    @property
    def is_unknown(self) -> Array:
        return np.isnan(self.cov)

    @cached_property
    def _groups(self) -> list[list[Array]]:
        """The independent groups of moments that lack correlations, each as the roots of its known blocks."""
        groups = []
        for blocks in known_blocks(self.cov):
            covs = [self.cov[np.ix_(block, block)] for block in blocks]
            places = [np.eye(len(self.cov))[:, block] for block in blocks]
            groups.append([place @ cov @ whiten(cov).matrix.T for place, cov in zip(places, covs, strict=True)])
        return [roots for roots in groups if len(roots) > 1]

    def added_variances(self, loadings: Array) -> Array:
        """Return what each function gains if the errors of a group's blocks all push it the same way."""
        added = np.zeros(len(loadings))
        for roots in self._groups:
            effects = np.array([np.linalg.norm(loadings @ root, axis=1) for root in roots])
            added += effects.sum(axis=0) ** 2 - (effects**2).sum(axis=0)
        return added

    def pvalue(self, statistic: float, loadings: Array) -> float:
        """Bound the p-value of the squared length of functions that, with zero correlations, are standard normal."""
        df = len(loadings)
        groups = [[loadings @ root for root in roots] for roots in self._groups]
        largest_mean = df + sum(map(_largest_gain, groups))
        by_mean = float(special.chdtrc(1, statistic / largest_mean))
        if df == 1:
            return by_mean
        if by_mean > _LARGEST_BOUNDED_PVALUE:
            by_mean = 1.0
        # Correlations among b blocks multiply a variance by at most b. That bound is the tighter one if few of the
        # moments lack them, and its law is near a scaled chi-squared (Satterthwaite 1946).
        cov = np.eye(df) + sum((len(effects) - 1) * one @ one.T for effects in groups for one in effects)
        scale = np.sum(cov**2) / np.trace(cov)
        return min(by_mean, float(special.chdtrc(np.trace(cov) / scale, statistic / scale)))

    def best_loadings(self, jacobian: Array, metric: Array, cov: Array) -> Array:
        """Return for each parameter the combination of moments that estimates it with the least worst-case variance.

        `cov` takes the unknown correlations as zero, and `metric` whitens it. The square of a sum of lengths is the
        least sum of their squares over shares that add up to one, so least squares and the shares take turns.
        """
        slopes = metric @ jacobian
        groups = [[metric @ root for root in roots] for roots in self._groups]
        rows = pseudo_inverse(slopes)
        for j, row in enumerate(rows):
            for _ in range(_MOST_SWEEPS):
                inflated = metric @ cov @ metric.T
                for roots in groups:
                    lengths = np.array([np.linalg.norm(row @ root) for root in roots]) + 1e-9 * np.linalg.norm(row)
                    inflated += sum(
                        (lengths.sum() / length - 1) * root @ root.T
                        for length, root in zip(lengths, roots, strict=True)
                    )
                whitener = np.linalg.inv(np.linalg.cholesky(inflated))
                earlier, row = row, pseudo_inverse(whitener @ slopes)[j] @ whitener
                if np.sum((row - earlier) ** 2) <= _SETTLED * np.sum(row**2):
                    break
            rows[j] = row
        return rows @ metric


def known_blocks(cov: Array) -> list[list[list[int]]]:
    """Split the moments into independent groups, and each group into blocks within which all is known."""
    count, group_of = csgraph.connected_components(cov != 0, directed=False) if len(cov) else (0, [])
    groups: list[list[list[int]]] = [[] for _ in range(count)]
    for moment, group in enumerate(group_of):
        block = next((block for block in groups[group] if not np.isnan(cov[moment, block]).any()), None)
        if block is None:
            groups[group].append([moment])
        else:
            block.append(moment)
    return groups


def in_blocks(cov: Array) -> Array:
    """Forget the known covariances that lie between a group's blocks, which can only widen the worst case."""
    kept = cov.copy()
    for blocks in known_blocks(cov):
        for block in blocks:
            others = [moment for other in blocks if other is not block for moment in other]
            kept[np.ix_(block, others)] = np.nan
    return kept


def _largest_gain(effects: list[Array]) -> float:
    """Maximise what correlations among the blocks' standard normals add to the mean squared length of the effects.

    Those correlations are the inner products of orthonormal frames, and each in turn is set to its best value.
    """
    joined = np.hstack(effects)
    products = joined.T @ joined
    cross = products - linalg.block_diag(*(one.T @ one for one in effects))
    blocks = np.split(np.arange(len(cross)), np.cumsum([one.shape[1] for one in effects[:-1]]))
    frames = np.eye(len(cross))
    gain = 0.0
    for _ in range(_MOST_SWEEPS):
        for block in blocks:
            # A small part of the old frame keeps the frames from collapsing into too few dimensions.
            pull = cross[block] @ frames + 0.1 * np.abs(cross[block]).max(initial=0) * frames[block]
            if pull.any():
                left, _, right = np.linalg.svd(pull, full_matrices=False)
                frames[block] = left @ right
        earlier = gain
        gain = float(np.sum(cross * (frames @ frames.T)))
        if gain - earlier <= _SETTLED * np.trace(products):
            break
    return gain
