"""The step that all simulated tests share: from a way to draw the statistic to a p-value."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simest._parallel.replications import Failure, replicate
from simest._utils.typing import Array
from simest._utils.validation import check_count, check_memory, warn
from simest.draws.seeding import Stream, generator, resolve_seed
from simest.exceptions import ReplicationWarning
from simest.inference.pvalues import monte_carlo_pvalue
from simest.inference.result import HypothesisTest

# draw(rng, size) returns `size` statistics under the null.
Draw = Callable[[np.random.Generator, int], Array]

# The numbers in one batch of simulated data. It fits in a processor's cache, and seeded results depend on it.
_BATCH_FLOATS = 2**16
_DRAWS, _TIES = (Stream.TEST, 0), (Stream.TEST, 1)


def batch_size(floats_per_draw: int) -> int:
    """Return the number of data sets to simulate at once."""
    return max(_BATCH_FLOATS // max(floats_per_draw, 1), 1)


@dataclass(frozen=True)
class Simulation:
    """How many draws a test takes, from which seed, and where they run."""

    reps: int
    seed: int
    n_jobs: int
    client: Any
    progress: bool | None

    @classmethod
    def of(cls, reps: Any, seed: Any, n_jobs: int, client: Any, progress: bool | None) -> Simulation:
        reps = check_count(reps, "reps")
        check_memory(4 * reps, f"The statistics of {reps:,} replications", "Lower reps.")
        return cls(reps, resolve_seed(seed), n_jobs, client, progress)

    def generator(self, batch: int) -> np.random.Generator:
        """Return the random numbers of one batch."""
        return generator(self.seed, *_DRAWS, batch)

    def test(
        self, observed: float, draw: Draw, batch: int, side: str, *, random_ties: bool = False, **description: Any
    ) -> HypothesisTest:
        """Rank `observed` among draws made at most `batch` at a time. `description` fills the result's words."""
        count = math.ceil(self.reps / batch)
        size = math.ceil(self.reps / count)
        statistics, failures = self._run(draw, count, size)
        statistics = statistics[~np.isnan(statistics)]
        rng = generator(self.seed, *_TIES) if random_ties else None
        if failures:
            description["note"] += " Failed replications count as extreme, which can only raise the p-value."
        return HypothesisTest(
            statistic=float(observed),
            pvalue=monte_carlo_pvalue(observed, statistics, side, n_failed=len(failures), rng=rng),
            distribution=f"simulated, {self.reps:,} draws",
            null_distribution=statistics,
            n_failed=len(failures),
            seed=self.seed,
            failures=tuple(failures),
            _replay=functools.partial(self._replay, draw, size) if failures else None,
            **description,
        )

    def _replay(self, draw: Draw, size: int, index: int) -> float:
        return float(draw(self.generator(index // size), size)[index % size])

    def _run(self, draw: Draw, count: int, size: int) -> tuple[Array, list[Failure]]:
        outcome = replicate(
            lambda rng: draw(rng, size),
            count,
            seed=self.seed,
            key=_DRAWS,
            n_jobs=self.n_jobs,
            client=self.client,
            progress=self.progress,
            label="replications" if size == 1 else f"batches of {size} replications",
        )
        table = np.full((count, size), np.nan)
        table[outcome.indices] = outcome.values
        statistics = table.ravel()[: self.reps]
        raised = {failure.index: failure for failure in outcome.failures}
        undefined = Failure(0, "The statistic is NaN.", "")
        failed = np.flatnonzero(np.isnan(statistics)).tolist()
        if len(failed) == self.reps:
            raise ValueError(
                "The statistic is NaN in every replication, so there is no null distribution. "
                "Check that data simulated under the null stay finite and vary."
            )
        if silent := [index for index in failed if index // size not in raised]:
            warn(
                f"{len(silent)} of {self.reps} replications failed with a statistic of NaN. "
                f"The first is number {silent[0]}.",
                ReplicationWarning,
            )
        return statistics, [replace(raised.get(index // size, undefined), index=index) for index in failed]
