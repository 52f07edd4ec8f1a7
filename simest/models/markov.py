"""Time-series models that can also be simulated as many short paths (Forneron 2019)."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simest._data.labels import conform
from simest._data.sample import Sample
from simest._utils.typing import Array, Data
from simest.draws.layout import Shocks, count, each
from simest.draws.shocks import Normal, Shock
from simest.models.base import NORMAL, Model
from simest.models.built_in import BuiltIn
from simest.models.parameters import Bounds
from simest.models.vectors import Values


class ShortPaths:
    """What `QMCMD` needs of a time-series model.

    A path's point gives `first_shocks` for its start, and the model's shocks for each of `path_steps` periods.
    Without `first_shocks`, the paths start from the states of one long pseudo-random path.
    """

    first_shocks: Shock | None = None

    def path_steps(self, length: int) -> int:
        """Return the periods of shocks that `length` observations need."""
        return length - 1

    def short_paths(self, theta: Array, first: Shocks, shocks: Shocks, sample: Sample) -> Array:
        """Return ``(n_paths, length, ...)`` outcomes. `first` holds the start's shocks, or the long path's."""
        raise NotImplementedError


class StationaryBuiltIn(BuiltIn, ShortPaths):
    """A built-in series whose simulation starts in the stationary distribution, so a short one is a path."""

    def short_paths(self, theta: Array, first: Shocks, shocks: Shocks, sample: Sample) -> Array:
        return self.simulate_batch(theta[None], np.concatenate([first[:, None], shocks], axis=1), sample)[0]

    def path_steps(self, length: int) -> int:
        return length - 1 + self.burn


class MarkovModel(Model, ShortPaths):
    """A time-series model given by its one-step transition. It serves `QMCMD` and the other estimators.

    The functions work on many paths at once: the first axis of `state` and of `shocks` runs over paths.

    Parameters
    ----------
    transition : callable
        ``transition(params, state, shocks)`` returns the next state, in the shape of `state`.
    start, bounds
        As for `Model`.
    shocks : Normal, Uniform or dict of them
        The shocks of one period.
    observe : callable, optional
        ``observe(params, state)`` returns the outcomes of each path. By default the state is observed.
    initial : float or array_like
        The state of one path before burn-in. Its shape fixes that of the state.
    burn : int
        The periods that a long path runs before it is used.
    stationary : callable, optional
        ``stationary(params, shocks)`` turns standard normals, in the shape of `state`, into draws from the
        stationary distribution. With it, `QMCMD` starts its paths there (qMCMD-1). Without it, they start
        from the states of a long pseudo-random path (qMCMD-2).

    References
    ----------
    Forneron (2019), A scrambled method of moments.

    Examples
    --------
    >>> import simest
    >>> def transition(params, state, shocks):
    ...     return params["phi"] * state + params["sigma"] * shocks
    >>> model = simest.MarkovModel(
    ...     transition, start={"phi": 0.3, "sigma": 1.0}, bounds={"phi": (-1, 1), "sigma": (0, None)}
    ... )
    >>> y = model.generate({"phi": 0.6, "sigma": 2.0}, nobs=500, seed=1)
    >>> results = simest.QMCMD(y, model, simest.auxiliary.AR(1, constant=False), seed=1).fit()
    >>> bool(abs(results.params["phi"] - 0.6) < 3 * results.bse["phi"])
    True
    """

    structure = "series"

    def __init__(
        self,
        transition: Callable[..., ArrayLike],
        start: Values,
        *,
        bounds: Bounds | None = None,
        shocks: Shock | Mapping[str, Shock] = NORMAL,
        observe: Callable[..., Data] | None = None,
        initial: ArrayLike = 0.0,
        burn: int = 100,
        stationary: Callable[..., ArrayLike] | None = None,
    ) -> None:
        super().__init__(transition, start, bounds=bounds, shocks=shocks, dynamic=True, burn=burn)
        if isinstance(shocks, str):
            raise ValueError('A MarkovModel needs declared shocks; shocks="rng" does not apply.')
        self._observe = observe
        self._stationary = stationary
        self._initial = np.array(initial, dtype=float)
        if stationary is not None:
            self.first_shocks = Normal(self._initial.shape or None)

    def for_design(self, sample: Sample) -> MarkovModel:
        if sample.exog is not None or sample.groups is not None:
            raise ValueError("A MarkovModel describes one series without regressors, so exog and groups do not apply.")
        return self

    def _states(self, params: dict[str, float], state: Array, shocks: Shocks) -> Array:
        """Return `state` and its successors, as ``(n_paths, periods + 1, ...)``."""
        by_period = each(lambda values: values.swapaxes(0, 1).copy(), shocks)
        states = np.empty((count(by_period) + 1, *state.shape))
        states[0] = state
        for t in range(count(by_period)):
            drawn = each(operator.itemgetter(t), by_period)
            following = self._function(params, states[t].copy(), drawn)
            if np.shape(following) != state.shape:
                raise ValueError(
                    f"transition returned shape {np.shape(following)} for a state of shape {state.shape}. "
                    "The first axis runs over paths, and initial= gives the shape of one path's state."
                )
            states[t + 1] = following
        return states.swapaxes(0, 1)

    def _long(self, params: dict[str, float], shocks: Shocks) -> Array:
        state = np.broadcast_to(self._initial, (count(shocks), *self._initial.shape))
        return self._states(params, state, shocks)[:, 1 + self.burn :]

    def _outcomes(self, params: dict[str, float], states: Array, sample: Sample | None) -> Array:
        flat = states.reshape(-1, *self._initial.shape)
        seen: Any = flat if self._observe is None else self._observe(params, flat)
        if sample is not None:
            seen = conform(seen, (len(flat), *sample.endog.shape[1:]), sample, "observe")
        return np.reshape(seen, (*states.shape[:2], *np.shape(seen)[1:]))

    def _generate(self, theta: Array, shocks: Shocks, sample: Sample) -> Any:
        params = self._params(theta)
        return self._outcomes(params, self._long(params, shocks), None)[0]

    def simulate_batch(self, thetas: Array, shocks: Shocks, sample: Sample) -> Array:
        """Run the transition along one long path for each data set."""
        paths = [self._outcomes(params, self._long(params, shocks), sample) for params in map(self._params, thetas)]
        return np.array(paths)

    def short_paths(self, theta: Array, first: Shocks, shocks: Shocks, sample: Sample) -> Array:
        params = self._params(theta)
        shape = (count(shocks), *self._initial.shape)
        if self._stationary is None:
            state = self._long(params, first).reshape(shape)
        else:
            state = np.asarray(self._stationary(params, first.copy()), dtype=float)
            if state.shape != shape:
                raise ValueError(f"stationary returned shape {state.shape}, but the state has shape {shape}.")
        return self._outcomes(params, self._states(params, state, shocks), sample)
