"""The step that all simulated tests share: from a way to draw the statistic to a p-value."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from simest._parallel.replications import Failure, replicate
from simest._utils.memory import check_memory
from simest._utils.typing import Array, Seed
from simest._utils.validation import check_count, warn
from simest.draws.seeding import Stream, generator, resolve_seed
from simest.exceptions import ReplicationWarning
from simest.inference.pvalues import monte_carlo_pvalue
from simest.inference.result import HypothesisTest

if TYPE_CHECKING:
    from distributed import Client

# draw(rng, size) returns `size` statistics under the null.
Draw = Callable[[np.random.Generator, int], Array]

# The numbers in one batch of simulated data. It fits in a processor's cache, and seeded results depend on it.
_BATCH_FLOATS = 2**16
_DRAWS = (Stream.TEST, 0)
_TIES = (Stream.TEST, 1)


def batch_size(floats_per_draw: int) -> int:
    """Return the number of data sets to simulate at once."""
    return max(_BATCH_FLOATS // max(floats_per_draw, 1), 1)


class Wording(NamedTuple):
    """The words of a test's printout."""

    name: str
    null: str
    alternative: str | None
    note: str


@dataclass(frozen=True)
class Simulation:
    """How many draws a test takes, from which seed, and where they run."""

    reps: int
    seed: int
    n_jobs: int
    client: Client | None
    progress: bool | None

    @classmethod
    def of(cls, reps: int, seed: Seed, n_jobs: int, client: Client | None, progress: bool | None) -> Simulation:
        reps = check_count(reps, "reps")
        check_memory(4 * reps, f"The statistics of {reps:,} replications", "Lower reps.")
        return cls(reps, resolve_seed(seed), n_jobs, client, progress)

    def generator(self, batch: int) -> np.random.Generator:
        """Return the random numbers of one batch."""
        return generator(self.seed, *_DRAWS, batch)

    def test(
        self, observed: float, draw: Draw, batch: int, side: str, wording: Wording, *, random_ties: bool = False
    ) -> HypothesisTest:
        """Rank `observed` among draws made at most `batch` at a time. `side` is as for `ranked`."""
        count = math.ceil(self.reps / batch)
        size = math.ceil(self.reps / count)
        statistics, failures = self._run(draw, count, size)
        rng = generator(self.seed, *_TIES) if random_ties else None
        result = ranked(observed, statistics, side, wording, f"simulated, {self.reps:,} draws", rng)
        if not failures:
            return replace(result, seed=self.seed)
        replay = functools.partial(self._replay, draw, size)
        return replace(result, seed=self.seed, failures=tuple(failures), _replay=replay)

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
        silent = [index for index in failed if index // size not in raised]
        if silent:
            warn(
                f"{len(silent)} of {self.reps} replications failed with a statistic of NaN. "
                f"The first is number {silent[0]}.",
                ReplicationWarning,
            )
        return statistics, [replace(raised.get(index // size, undefined), index=index) for index in failed]


def ranked(
    observed: float,
    statistics: Array,
    side: str,
    wording: Wording,
    distribution: str,
    rng: np.random.Generator | None = None,
) -> HypothesisTest:
    """Return the test that ranks `observed` among `statistics`, in which NaN marks a failure.

    `side` is an alternative of `monte_carlo_pvalue`, or "absolute" for a two-sided test of a symmetric statistic.
    """
    failed = np.isnan(statistics)
    note = wording.note
    if failed.any():
        note += " Failed replications count as extreme, which can only raise the p-value."
    if side == "absolute":
        pvalue = monte_carlo_pvalue(abs(observed), np.abs(statistics), "greater", rng=rng)
    else:
        pvalue = monte_carlo_pvalue(observed, statistics, side, rng=rng)
    return HypothesisTest(
        wording.name,
        float(observed),
        pvalue,
        null=wording.null,
        distribution=distribution,
        alternative=wording.alternative,
        note=note,
        null_distribution=statistics[~failed],
        n_failed=int(failed.sum()),
    )
