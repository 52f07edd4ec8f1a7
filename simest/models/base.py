"""A model: parameters and shocks in, data out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from simest._data.prepare import prepare
from simest._data.sample import Form, Sample
from simest._utils.copyable import Copyable
from simest._utils.typing import Array
from simest._utils.undefined import undefined
from simest._utils.validation import as_floats, check_choice, check_count, check_names, check_number, listing
from simest.auxiliary.base import Auxiliary
from simest.draws.layout import Layout, check_specification, count, each
from simest.draws.schemes import PseudoRandom
from simest.draws.seeding import Stream, generator, resolve_seed
from simest.draws.shocks import Normal, Uniform

NORMAL = Normal()


def named_values(values: Any, what: str) -> dict[str, float]:
    """Return a mapping from names to finite numbers."""
    if not isinstance(values, Mapping | pd.Series):
        raise TypeError(f"{what} must map the parameters' names to values, such as {{'mu': 0.0}}, not {values!r}.")
    for name in values.keys():  # noqa: SIM118 - a Series iterates over its values
        if not isinstance(name, str):
            raise TypeError(f"The names in {what} must be strings, not {name!r}.")
    return {name: check_number(value, f"{what}[{name!r}]") for name, value in values.items()}


def parse_bounds(bounds: Any, names: list[str]) -> dict[str, tuple[float, float]]:
    """Return a pair of floats for every parameter, infinite where there is no bound."""
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must map names to (lower, upper), such as {{'sigma': (0, None)}}, not {bounds!r}.")
    check_names(bounds, names, "bounds")
    parsed = {}
    for name in names:
        pair = bounds.get(name, (None, None))
        if np.shape(pair) != (2,):
            raise ValueError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r}.")
        lower, upper = -np.inf if pair[0] is None else float(pair[0]), np.inf if pair[1] is None else float(pair[1])
        if not lower < upper:
            raise ValueError(
                f"The lower bound of {name!r} must lie below its upper bound, not {pair!r}. To hold it, use fixed=."
            )
        parsed[name] = (lower, upper)
    return parsed


def check_within(values: Mapping[str, float], bounds: Mapping[str, tuple[float, float]], what: str) -> None:
    """Refuse unknown names, and values outside their bounds."""
    check_names(values, list(bounds), what)
    for name, value in values.items():
        if not bounds[name][0] <= value <= bounds[name][1]:
            lower, upper = bounds[name]
            raise ValueError(f"{what} puts {name!r} at {value:g}, outside its bounds ({lower:g}, {upper:g}).")


class Model(Copyable):
    """A model that can be simulated.

    Parameters
    ----------
    simulate : callable
        ``simulate(params, shocks)`` returns one data set laid out like `endog`. `params` maps names to floats.
        Where the estimator has `exog`, it comes as a third argument. All randomness must come from `shocks`.
    start : mapping
        The parameters' names and start values.
    bounds : mapping, optional
        ``(lower, upper)`` by name, with None for no bound. The search stays strictly inside.
    shocks : Normal, Uniform, dict of them, or "rng"
        What `simulate` receives. ``"rng"`` passes a `numpy.random.Generator` in the same state at every
        evaluation.
    dynamic : bool
        Whether the rows are a time series. Covariances and the bootstrap follow this.
    burn : int
        Leading rows that the shocks and the simulated data have, and that the library drops. `exog` is
        extended with copies of its first row.
    vectorized : bool
        If True, the shocks and the result have one more leading axis, over simulated data sets.
    innovations : callable, optional
        ``innovations(shocks)`` returns the standard normals, one for each entry of `endog`, that drive the
        auxiliary model of a control variate. It is not needed if the shocks are just those.

    Examples
    --------
    >>> import simest
    >>> def simulate(params, shocks):
    ...     return params["mu"] + params["sigma"] * shocks
    >>> model = simest.Model(simulate, start={"mu": 0.0, "sigma": 1.0}, bounds={"sigma": (0, None)})
    >>> model.generate({"mu": 2.0, "sigma": 0.5}, nobs=100, seed=1).shape
    (100,)
    """

    # None leaves it to the solver to find out whether the simulator is smooth in the parameters.
    _smooth: bool | None = None
    # Built-in models need no check that they use their shocks as they declare.
    _trusted = False
    # Whether the simulator needs the integer and boolean columns of exog as they were given.
    _typed = False
    # Functions of the parameters that the model needs positive, beyond its bounds.
    _region: Callable[[Array], Array] | None = None
    _region_name = ""
    # Set by a model with search coordinates of its own: their lower limits, where tighter than the bounds.
    _search_floor: Any = None

    def __init__(
        self,
        simulate: Callable[..., Any],
        start: Mapping[str, float],
        *,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        shocks: Any = NORMAL,
        dynamic: bool = False,
        burn: int = 0,
        vectorized: bool = False,
        innovations: Callable[[Any], Any] | None = None,
    ) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate must be a function, not {type(simulate).__name__}.")
        check_specification(shocks)
        check_choice(dynamic, "dynamic", (True, False))
        if isinstance(shocks, str) and (vectorized or innovations):
            raise ValueError('vectorized and innovations do not apply to shocks="rng".')
        self._function, self._vectorized, self._innovation_function = simulate, bool(vectorized), innovations
        self.start = named_values(start, "start")
        if not self.start:
            raise ValueError("start must name at least one parameter.")
        self.bounds = parse_bounds(bounds, list(self.start))
        check_within(self.start, self.bounds, "start")
        self.shocks, self.dynamic, self.burn = shocks, bool(dynamic), check_count(burn, "burn", 0)

    def generate(
        self,
        params: Mapping[str, float],
        nobs: int | tuple[int, int] | None = None,
        *,
        exog: Any = None,
        groups: Any = None,
        seed: Any = None,
    ) -> Any:
        """Simulate one data set with fresh shocks.

        Parameters
        ----------
        params : mapping
            A value for every parameter.
        nobs : int, optional
            The number of rows, if `exog` or `groups` does not give it. `DynamicPanel` takes
            ``(n_units, n_periods)``.
        exog, groups : array_like, optional
            As for the estimators.
        seed : int or Generator, optional

        Returns
        -------
        ndarray, or what the model's own function returns
        """
        rows = exog if exog is not None else groups
        size = nobs if nobs is not None or rows is None else len(rows)
        shape = tuple(check_count(n, "nobs") for n in (size if isinstance(size, tuple) else (size,)))
        sample = prepare(np.zeros(shape), exog, groups)
        model = self._for_design(sample).copy_with(_typed=True)
        values = named_values(params, "params")
        check_within(values, model.bounds, "params")
        if len(values) < len(model.bounds):
            raise ValueError(f"params lacks {listing(name for name in model.bounds if name not in values)}.")
        theta = np.array([values[name] for name in model.bounds])
        model._check_region(theta, "params")
        rng = generator(resolve_seed(seed), Stream.GENERATE)
        return model._generate(theta, Layout(model.shocks, sample, model.burn).draw(PseudoRandom(), rng, 1), sample)

    def _generate(self, theta: Array, shocks: Any, sample: Sample) -> Any:
        result = self._call(theta, shocks, 0, sample)
        result = result[0] if self._vectorized else result
        return result[self.burn :] if self.burn else result

    def _is_dynamic(self, groups: Any, endog: Any) -> bool:
        return self.dynamic

    def _for_design(self, sample: Sample) -> Self:
        """Return the model with the parameters and shocks that the sample's shape calls for."""
        return self

    def _bind(self, sample: Sample) -> Self:
        """Check the observed data, and return the model tied to them."""
        return self._for_design(sample)

    def _start(self, sample: Sample, known: Mapping[str, float]) -> Array:
        """Return start values that suit the `known` ones, which the caller then puts in."""
        return np.array(list(self.start.values()))

    def _auxiliary(self, sample: Sample, short_paths: bool) -> Auxiliary:
        raise ValueError(
            "This model has no default auxiliary model. Pass a plug-in from simest.auxiliary, or a moments function."
        )

    def _to_search(self, theta: Array) -> Array:
        """Return the search coordinates. They have the parameters' bounds."""
        raise NotImplementedError

    def _from_search(self, x: Array) -> Array:
        raise NotImplementedError

    def _search_slopes(self, theta: Array) -> Array:
        """Return the derivative of the search coordinates with respect to the parameters."""
        raise NotImplementedError

    def _check_region(self, theta: Array, what: str) -> None:
        if self._region is not None and not np.all(self._region(theta) >= 0):
            raise ValueError(f"{what} lies outside the parameter space: {self!r} must be {self._region_name}.")

    def _innovations(self, shocks: Any) -> Any:
        """Turn the shocks of one data set into what an auxiliary model's simulator receives."""
        if self._innovation_function is not None:
            shocks = self._innovation_function(each(np.copy, shocks))
        elif isinstance(self.shocks, Uniform):
            shocks = special.ndtri(shocks)
        return each(lambda values: np.array(values[self.burn :], dtype=float), shocks)

    def _params(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.bounds, theta.tolist(), strict=True))

    def _call(self, theta: Array, shocks: Any, index: int, sample: Sample) -> Any:
        """Call the user's function on copies, so that nothing it writes lasts."""
        if isinstance(self.shocks, str):
            drawn = np.random.default_rng(int(shocks[index]))
        else:
            drawn = each(np.copy if self._vectorized else lambda values: values[index].copy(), shocks)
        params = self._params(theta)
        if sample.exog is None:
            return self._function(params, drawn)
        exog = np.concatenate([sample.exog[:1].repeat(self.burn, axis=0), sample.exog]) if self.burn else sample.exog
        return self._function(params, drawn, sample.exog_form.wrap(exog, self._typed))

    def _simulate(self, thetas: Array, shocks: Any, sample: Sample, strict: bool = False) -> Array:
        """Return ``(n_thetas, n_sim, *endog.shape)`` outcomes, NaN where the model has none unless `strict`."""
        n_sim = count(shocks)
        shape = (sample.nobs + self.burn, *sample.endog.shape[1:])
        data = np.empty((len(thetas), n_sim, *sample.endog.shape))
        for theta, out in zip(thetas, data, strict=True):
            try:
                if self._vectorized:
                    out[:] = conform(self._call(theta, shocks, 0, sample), (n_sim, *shape), sample)[:, self.burn :]
                    continue
                for index in range(n_sim):
                    out[index] = conform(self._call(theta, shocks, index, sample), shape, sample)[self.burn :]
            except Exception as error:
                if strict or not undefined(error):
                    raise
                out[:] = np.nan
        return data

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "")
        return name if name.isidentifier() else "simulator"


def conform(result: Any, shape: tuple[int, ...], sample: Sample, source: str = "simulate") -> Array:
    """Return a simulated data set as an array of `shape`, with labelled columns in the observed order."""
    if type(result) is np.ndarray and result.shape == shape and result.dtype.kind in "bif":
        return result
    if result is None:
        raise TypeError(f"{source} returned None. It needs a return statement.")
    result = pd.DataFrame(result) if isinstance(result, dict) else result
    observed, simulated = sample.endog_form.columns, Form.of(result).columns
    if (
        observed is not None
        and simulated is not None
        and len(observed) > 1
        and not isinstance(simulated, pd.RangeIndex)
    ):
        if set(observed) != set(simulated):
            raise ValueError(f"{source} returned the columns {listing(simulated)}, but endog has {listing(observed)}.")
        result = result[observed]
    if getattr(result, "dtype", None) == np.complex128:
        # A negative float to a fractional power is complex in Python: the model has no value there.
        result = np.full(np.shape(result), np.nan)
    values = as_floats(result, f"The result of {source}")
    if values.shape not in (shape, (*shape, 1)) and (*values.shape, 1) != shape:
        burn = (
            f", and burn adds {shape[0] - sample.nobs} rows" if source == "simulate" and shape[0] > sample.nobs else ""
        )
        raise ValueError(
            f"{source} returned shape {values.shape}, but shape {shape} is needed: endog has shape "
            f"{sample.endog.shape}{burn}."
        )
    return values.reshape(shape)


class BuiltIn(Model):
    """A model whose parameters and start values come from the data, and which simulates in batches."""

    _trusted = True
    _uses_exog = False

    def __init__(self, bounds: dict[str, Any], shocks: Any, dynamic: bool = False, burn: int = 0) -> None:
        self.start, self.bounds = {}, parse_bounds(bounds, list(bounds))
        self.shocks, self.dynamic, self.burn = shocks, dynamic, burn
        self._innovation_function = None

    def _for_design(self, sample: Sample) -> Self:
        if sample.exog is not None and not self._uses_exog:
            raise ValueError(f"{self!r} has no regressors, so exog does not apply.")
        if self.dynamic and sample.groups is not None:
            raise ValueError(f"{self!r} describes one time series, so groups does not apply.")
        return self

    def _generate(self, theta: Array, shocks: Any, sample: Sample) -> Any:
        return self._simulate(theta[None], shocks, sample)[0, 0]

    def _simulate(self, thetas: Array, shocks: Any, sample: Sample, strict: bool = False) -> Array:
        return self._paths(thetas, shocks, sample).reshape(len(thetas), -1, *sample.endog.shape)

    def _paths(self, thetas: Array, shocks: Any, sample: Sample) -> Array:
        raise NotImplementedError
