"""The impulse responses of a vector autoregression."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Self

import numpy as np

from simest._data.sample import Sample
from simest._utils.typing import Array
from simest._utils.validation import check_count, check_names
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.regression import VAR

# Responses are analytic in the coefficients, so an imaginary step gives their derivative exactly.
_IMAGINARY_STEP = 1e-30
# Responses to a shock fill a matrix for each horizon, so more of them would take more memory than any use needs.
_LONGEST_HORIZON = 10_000


class ImpulseResponses(Auxiliary):
    """The responses to orthogonalised shocks of one standard deviation, from a `VAR` with intercepts.

    Parameters
    ----------
    lags : int
        Those of the VAR.
    horizon : int or list of int
        The last horizon, counted from 0 on impact, or the horizons to match.
    variables, shocks : str or list of str, optional
        The columns whose responses, and whose shocks, are matched. By default all.

    Notes
    -----
    The shocks are ordered as the columns of `endog`, and a column does not respond on impact to a later one's. Those
    zeros are left out. The others are named ``variable <- shock[horizon]``, and equal ``orth_irfs`` of statsmodels.

    The responses are functions of the VAR's few coefficients, so optimal weights and J use only that many
    combinations of them. Most papers fit with ``weights="diagonal"``.

    Examples
    --------
    >>> import simest
    >>> model = simest.Model(lambda p, e: p["sd"] * e, {"sd": 1.0}, shocks=simest.Normal(2), dynamic=True)
    >>> y = model.generate({"sd": 2.0}, nobs=500, seed=0)
    >>> responses = simest.auxiliary.ImpulseResponses(lags=1, horizon=1, shocks="y2")
    >>> list(simest.IndirectInference(y, model, responses, seed=1).fit().moment_fit().index)
    ['y1 <- y2[1]', 'y2 <- y2[0]', 'y2 <- y2[1]']
    """

    takes_weights = True
    has_identities = True
    # The horizon, the variable and the shock of each statistic.
    _cells: tuple[Array, ...]

    def __init__(
        self,
        lags: int = 1,
        horizon: int | Iterable[int] = 8,
        *,
        variables: Hashable | Sequence[Hashable] | None = None,
        shocks: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        self._var = VAR(check_count(lags, "lags"))
        self.lags = self._var.lags
        given = [check_count(one, "horizon", 0) for one in (horizon if isinstance(horizon, Iterable) else [horizon])]
        if not given or max(given) > _LONGEST_HORIZON:
            raise ValueError(f"horizon must give at least one horizon, and none beyond {_LONGEST_HORIZON:,}.")
        self.horizons = sorted(set(given)) if isinstance(horizon, Iterable) else list(range(given[0] + 1))
        self.variables = variables
        self.shocks = shocks

    def takes_holes(self, sample: Sample) -> bool:
        """Return True: a period counts if it and its lags are all seen."""
        return True

    def prepare(self, sample: Sample) -> Self:
        """Check the series, and choose the responses."""
        names = sample.endog_form.names(sample.endog[0].size, "y")
        cells = [
            (horizon, variable, shock)
            for variable in _positions(self.variables, names, "variables")
            for shock in _positions(self.shocks, names, "shocks")
            for horizon in self.horizons
            if horizon or shock <= variable
        ]
        if not cells:
            raise ValueError("No response is left to match: a column does not respond on impact to a later shock.")
        labels = [f"{names[variable]} <- {names[shock]}[{horizon}]" for horizon, variable, shock in cells]
        return self.copy_with(statistic_names=labels, _var=self._var.prepare(sample), _cells=tuple(np.transpose(cells)))

    def _responses(self, estimates: Array, sample: Sample) -> Array:
        """Return the chosen responses for each row of `estimates`, which holds the statistics of a VAR."""
        n_series = sample.endog[0].size
        n_covariances = n_series * (n_series + 1) // 2
        coefficients = estimates[:, :-n_covariances].reshape(len(estimates), n_series, -1)
        lags = self._var.lags
        slopes = coefficients[..., 1 : 1 + lags * n_series]
        n_periods = sample.nobs - lags
        impact = _cholesky(estimates[:, -n_covariances:] * n_periods / (n_periods - coefficients.shape[2]), n_series)
        latest = np.pad(impact, ((0, 0), (0, (lags - 1) * n_series), (0, 0)))
        responses = [impact]
        for _ in range(self.horizons[-1]):
            responses.append(slopes @ latest)
            latest = np.concatenate([responses[-1], latest[:, :-n_series]], axis=1)
        horizons, variables, shocks = self._cells
        return np.stack(responses, axis=1)[:, horizons, variables, shocks]

    def statistics(self, sample: Sample) -> Array:
        """Return the chosen responses."""
        return self._responses(self._var.statistics(sample)[None], sample)[0]

    def contributions(self, sample: Sample) -> Array:
        """Return the influence functions."""
        estimate = self._var.statistics(sample)
        moved = self._responses(estimate + 1j * _IMAGINARY_STEP * np.eye(len(estimate)), sample)
        return self._var.contributions(sample) @ (moved.imag / _IMAGINARY_STEP)

    def __repr__(self) -> str:
        return f"impulse responses of {self._var!r}"


def _positions(chosen: Hashable | Sequence[Hashable] | None, names: list[str], what: str) -> list[int]:
    if chosen is None:
        return list(range(len(names)))
    labels = [str(label) for label in np.atleast_1d(np.asarray(chosen, dtype=object))]
    check_names(labels, names, what)
    return [names.index(label) for label in dict.fromkeys(labels)]


def _cholesky(triangles: Array, size: int) -> Array:
    """Factor covariances that are given by their lower triangles. NumPy's routine would conjugate a complex one."""
    factors = np.zeros((len(triangles), size, size), dtype=triangles.dtype)
    factors[:, *np.tril_indices(size)] = triangles
    for j in range(size):
        column = factors[:, j:, j] - (factors[:, j:, :j] @ factors[:, j, :j, None])[..., 0]
        factors[:, j:, j] = column / np.sqrt(column[:, :1])
    return factors
