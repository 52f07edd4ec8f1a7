"""What is matched: observed statistics, and a way to simulate their counterparts."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from simest._data.checks import check_variation
from simest._data.labels import labelled
from simest._data.sample import Sample
from simest._utils.copyable import Copyable
from simest._utils.typing import Array
from simest._utils.undefined import stack
from simest._utils.validation import check_memory, listing, warn
from simest.auxiliary.base import Auxiliary, Score
from simest.auxiliary.moments import Moments
from simest.draws.layout import Layout, count, each, warn_of_dimension
from simest.draws.schemes import PseudoRandom, Scheme
from simest.draws.seeding import Stream, generator
from simest.estimation.weights import square_matrix
from simest.exceptions import SimulationWarning
from simest.models.base import Model, simulate_data, start_vector, with_types_if_needed
from simest.models.markov import ShortPaths

# The number of simulated values that are held at once.
_CHUNK = 2**18
_PSEUDO = PseudoRandom()


class Batch(NamedTuple):
    """The first `size` of the `drawn` data sets of the stream `key`; by default all of them.

    Without a scheme they are independent likes of the observed data set.
    """

    key: tuple[int, ...]
    size: int
    scheme: Scheme | None = None
    drawn: int | None = None


class Problem(Copyable):
    """Observed statistics, and the model whose simulated statistics should equal them."""

    model: Model
    observed: Array
    moment_names: list[str]
    n_sim: int
    seed: int
    scheme: Scheme = _PSEUDO
    nobs: int | None = None
    n_groups: int | None = None
    statistics_name = "published moments"
    draw_size = 1
    score = False
    # What a bootstrap adds to the observed statistics, to recentre them.
    shift: Array | float = 0.0

    def own_batch(self) -> Batch:
        """Return the data sets whose draws the search holds fixed."""
        return Batch((Stream.FIT,), self.n_sim, self.scheme)

    @property
    def n_units(self) -> int:
        """The groups or rows of one data set; a middling number for published moments."""
        return self.n_groups or self.nobs or 1000

    def start(self, known: Mapping[str, float]) -> Array:
        raise NotImplementedError

    def draw(self, batch: Batch) -> Any:
        raise NotImplementedError

    def statistics(self, thetas: Array, shocks: Any, strict: bool = False) -> tuple[Array, Array | None]:
        """Return ``(n_thetas, n_sim, m)`` statistics, and the data sets if they are one theta's and small."""
        raise NotImplementedError

    @staticmethod
    def close(a: Array, b: Array) -> bool:
        """Tell whether two results differ by no more than threads that sum in another order can explain."""
        return bool(np.all(np.abs(a - b) <= 1e-9 * np.abs(b) + 1e-14 * np.abs(b).max()))

    def _check_observed(self) -> None:
        bad = [name for name, value in zip(self.moment_names, self.observed, strict=True) if not np.isfinite(value)]
        if bad:
            raise ValueError(f"The observed moments {listing(bad)} are NaN or infinite. Mend or drop them.")


class DataProblem(Problem):
    """The statistics of a data set, matched by simulated data sets of the same design."""

    nobs: int
    # Set by a bootstrap that resamples contributions in place of data.
    rows: Array | None = None

    def __init__(
        self, sample: Sample, model: Model, auxiliary: Auxiliary, score: bool, n_sim: int, scheme: Scheme, seed: int
    ) -> None:
        self.template, self.score, self.n_sim, self.scheme, self.seed = auxiliary, score, n_sim, scheme, seed
        self._observe(sample, model)

    def _observe(self, sample: Sample, model: Model) -> None:
        self.sample, self.model, self.nobs = sample, model.prepare(sample), sample.nobs
        check_variation(sample)
        self.n_groups = None if sample.groups is None else sample.n_groups
        self.auxiliary, self.observed = (Score(self.template) if self.score else self.template)._observe(sample)
        self.moment_names, self.statistics_name = list(self.auxiliary.statistic_names or []), repr(self.auxiliary)
        self._check_observed()
        self.layout = Layout(self.model.shocks, sample, self.model.burn)
        self.draw_size = self.layout.size

    def like(self, sample: Sample, seed: int) -> Self:
        """Return the same estimator for other data."""
        other = self.copy_with(seed=seed)
        other._observe(sample, self.model)
        return other

    def check(self) -> None:
        """Refuse draws that do not suit the model."""
        self.layout.check(self.scheme, self.n_sim)
        if not self.model.self_contained and self.sample.exog_form.kinds:
            shocks, theta = self.draw(Batch((Stream.PROBE,), 1)), self.start({})[None]
            self.model = with_types_if_needed(self.model, theta[0], shocks, self.sample)

    @property
    def plug_in(self) -> tuple[Auxiliary, Array]:
        """The auxiliary model itself and its estimate, also where its score is matched."""
        auxiliary = self.auxiliary
        return (auxiliary.inner, auxiliary.estimate) if isinstance(auxiliary, Score) else (auxiliary, self.observed)

    def start(self, known: Mapping[str, float]) -> Array:
        return start_vector(self.model, self.sample, known)

    def draw(self, batch: Batch) -> Any:
        return self.layout.draw(batch.scheme or _PSEUDO, generator(self.seed, *batch.key), batch.size)

    def fresh_sample(self, theta: Array, rng: np.random.Generator) -> Sample:
        """Simulate one data set that can stand in for the observed one."""
        data = simulate_data(self.model, theta[None], self.layout.draw(_PSEUDO, rng, 1), self.sample, strict=True)[0, 0]
        if not np.isfinite(data).all():
            raise ValueError("The simulated data hold NaN or infinity.")
        return self.sample.with_endog(data)

    def chunks(self, shocks: Any) -> Iterator[Any]:
        """Split the shocks so that the simulated data stay small."""
        step = max(_CHUNK // self.sample.endog.size, 1)
        for first in range(0, count(shocks), step):
            yield each(lambda values, first=first: values[first : first + step], shocks)  # type: ignore[misc]

    def of_data(self, data: Array) -> Array:
        """Return the statistics of a stack of data sets. A function could hide NaN in them, so that is checked."""
        finite = self.model.self_contained or np.isfinite(data).all()
        return self.auxiliary._many(data, self.sample) if finite else np.full((len(data), len(self.observed)), np.nan)

    def statistics(self, thetas: Array, shocks: Any, strict: bool = False) -> tuple[Array, Array | None]:
        sample, n_sim = self.sample, count(shocks)
        if len(thetas) * n_sim * sample.endog.size <= _CHUNK and (self.model.self_contained or len(thetas) == 1):
            data = simulate_data(self.model, thetas, shocks, sample, strict)
            values = self.of_data(data.reshape(-1, *sample.endog.shape)).reshape(len(thetas), n_sim, -1)
            return values, data[0] if len(thetas) == 1 else None
        if len(thetas) > 1:
            return np.concatenate([self.statistics(theta[None], shocks, strict)[0] for theta in thetas]), None
        parts = [
            self.of_data(simulate_data(self.model, thetas, part, sample, strict)[0]) for part in self.chunks(shocks)
        ]
        return np.concatenate(parts)[None], None


class PathShocks(NamedTuple):
    """For each data set, the shocks that start its paths and those of their periods."""

    first: list[Any]
    periods: list[Any]


def leading(shocks: Any, size: int) -> Any:
    """Return the shocks of the first `size` data sets."""
    if isinstance(shocks, PathShocks):
        return PathShocks(shocks.first[:size], shocks.periods[:size])
    return each(lambda values: values[:size], shocks)


class ShortPathProblem(DataProblem):
    """A time series' statistics of L lags, matched by `nobs` paths of L + 1 periods (Forneron 2019)."""

    def _path_model(self) -> ShortPaths:
        assert isinstance(self.model, ShortPaths)
        return self.model

    def _point(self) -> tuple[list[Any], int]:
        """Return the shocks that one point supplies, and the number of periods among them."""
        model = self._path_model()
        steps = model.path_steps((self.auxiliary.lags or 0) + 1)
        first = [] if model.first_shocks is None else [model.first_shocks]
        return first + list(self.layout.shocks.values()) * steps, steps

    def check(self) -> None:
        if not isinstance(self.model, ShortPaths):
            raise ValueError(
                "QMCMD simulates a time series as many short paths, so it needs the model's one-step transition. "
                "Describe the model with simest.MarkovModel, or use SMM or IndirectInference with refine=."
            )
        if isinstance(self.auxiliary, Moments):
            self.auxiliary.check_short_paths(self.sample)
        elif self.auxiliary.lags is None or not self.auxiliary.offers("path_statistics"):
            raise ValueError(
                f"QMCMD needs statistics of a fixed number of lags, and {self.auxiliary!r} has none. "
                "Use AR, VAR, Euler, DistributedLag or a moments function."
            )
        shocks, _ = self._point()
        dimension = sum(shock._width for shock in shocks)
        check_memory(self.n_sim * self.nobs * dimension, f"The draws of n_sim={self.n_sim:,}", "Lower n_sim.")
        self.scheme._check(shocks)
        if not self.scheme.independent_rows:
            warn_of_dimension(dimension, self.nobs)
        y = self.sample.endog.reshape(self.nobs, -1) - self.sample.endog.reshape(self.nobs, -1).mean(axis=0)
        persistence = np.max(np.sum(y[1:] * y[:-1], axis=0) / np.maximum(np.sum(y * y, axis=0), 1e-300))
        if persistence > min(0.95, max(1 - 12 / self.nobs, 0.8)):
            warn(
                f"The series is near a unit root (autocorrelation {persistence:.3f}). Short stationary paths then "
                "differ from one finite sample, so QMCMD is biased. Use IndirectInference with refine=.",
                SimulationWarning,
            )

    def draw(self, batch: Batch) -> Any:
        if batch.scheme is None:
            return super().draw(batch)
        rng, (shocks, steps) = generator(self.seed, *batch.key), self._point()
        drawn = batch.scheme._draw(rng, batch.size, self.nobs, shocks) if shocks else []
        arrays = [array.reshape(batch.size, self.nobs, *s._shape) for array, s in zip(drawn, shocks, strict=True)]
        if self._path_model().first_shocks is None:
            first = [self.layout.draw(_PSEUDO, rng, 1) for _ in range(batch.size)]
        else:
            first = list(np.ascontiguousarray(arrays.pop(0)))
        named = {}
        for i, (name, shock) in enumerate(self.layout.shocks.items()):
            named[name] = np.empty((batch.size, self.nobs, steps, *shock._shape))
            for step, array in enumerate(arrays[i :: len(self.layout.shocks)]):
                named[name][:, :, step] = array
        periods = named if self.layout.named else named[None]
        return PathShocks(first, [each(lambda a, s=s: a[s], periods) for s in range(batch.size)])  # type: ignore[misc]

    def statistics(self, thetas: Array, shocks: Any, strict: bool = False) -> tuple[Array, Array | None]:
        if not isinstance(shocks, PathShocks):
            return super().statistics(thetas, shocks, strict)

        def one(task: tuple[Array, Any, Any]) -> Array:
            paths = self._path_model().short_paths(*task, self.sample)
            if not np.isfinite(paths).all():
                return np.full(len(self.observed), np.nan)
            return self.auxiliary._aligned(self.auxiliary.path_statistics(paths, self.sample))

        tasks = [(theta, *pair) for theta in thetas for pair in zip(*shocks, strict=True)]
        return stack(one, tasks, self.moment_names, strict).reshape(len(thetas), len(shocks.first), -1), None


class PublishedProblem(Problem):
    """Moments and their covariance without the data, matched by a function that simulates moments."""

    def __init__(
        self, moments: Any, simulate: Callable[..., Any], model: Model, cov: Any, n_sim: int, seed: int
    ) -> None:
        values, labels = labelled(moments, "moments")
        if values.ndim > 1:
            raise ValueError(f"moments must be a vector, but it has shape {values.shape}.")
        self.observed = np.atleast_1d(values).copy()
        if labels is None and isinstance(cov, pd.DataFrame):
            labels = labelled(cov, "cov")[1]
        self.moment_names = labels or [f"m{i + 1}" for i in range(len(self.observed))]
        self._check_observed()
        self.cov = square_matrix(cov, self.moment_names, "cov")
        self.model, self.simulate, self.n_sim, self.seed = model, simulate, n_sim, seed
        self._labels = Moments(simulate).copy_with(statistic_names=self.moment_names)
        self._labelled = labels is not None

    def start(self, known: Mapping[str, float]) -> Array:
        return np.array(list(self.model.start.values()))

    def draw(self, batch: Batch) -> Any:
        return generator(self.seed, *batch.key).integers(2**63, size=batch.size)

    def statistics(self, thetas: Array, shocks: Any, strict: bool = False) -> tuple[Array, Array | None]:
        def one(task: tuple[Array, int]) -> Array:
            result = self.simulate(self.model._params(task[0]), np.random.default_rng(task[1]))
            if not self._labelled and result is not None:
                result = labelled(result, "The simulated moments")[0]
            values = self._labels._aligned(result)
            if values.ndim > 1:
                raise ValueError(f"simulate_moments returned shape {values.shape}, not {self.observed.shape}.")
            return values

        tasks = [(theta, int(seed)) for theta in thetas for seed in shocks]
        return stack(one, tasks, self.moment_names, strict).reshape(len(thetas), len(shocks), -1), None
