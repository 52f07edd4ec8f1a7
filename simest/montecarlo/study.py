"""Running an experiment over a design."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from simest._parallel.workers import Workers
from simest._utils.typing import Array, Seed
from simest._utils.validation import check_choice, check_count, check_number, warn
from simest.exceptions import ReplicationWarning
from simest.montecarlo._design.design import Design
from simest.montecarlo._replications.frames import read_common
from simest.montecarlo._report.table import MeasureTable
from simest.montecarlo._running.experiment import Experiment
from simest.montecarlo._running.run import Run, warn_of_failures
from simest.montecarlo._running.runner import Runner
from simest.montecarlo.results import StudyResults

if TYPE_CHECKING:
    from distributed import Client

# `run_until` runs a little more than seems needed, which saves a string of tiny rounds. A cell grows at most tenfold
# in a round, since the first estimate of its standard error is noisy.
_MARGIN = 1.05
_MOST_GROWTH = 10


class Study:
    """A Monte Carlo study: an experiment, and the design over which it is replicated.

    Parameters
    ----------
    experiment : callable
        ``experiment(rng, **cell)`` runs one replication, takes all its random numbers from the generator `rng`,
        and returns a dict of numbers. A Series, dict or array in it gives outputs named ``name[label]``. So does a
        fit or a test of statsmodels, SciPy or simest, which may also be returned alone.
    design : dict, list of dict or DataFrame, optional
        A dict of lists is a grid of all combinations, and a list of dicts or a DataFrame lists the cells. Levels
        may be any objects, and are labelled by what they hold. In a grid, a dict in place of a list names them.
    batch : int, optional
        Vectorise: ``experiment(rng, size, **cell)`` runs ``size = batch`` independent replications at once and
        returns arrays with a row for each. The draws depend on `batch`, and a batch fails as a whole.
    common : bool or list of str
        The factors across which cells use the same random numbers, or True for all of them. Differences
        across those factors become more precise. With `batch`, draw shocks as ``(nobs, size)``, so that a
        replication keeps its own numbers when `nobs` changes.
    setup : callable, optional
        ``setup(rng, **factors)`` returns a dict of more arguments for the experiment, such as regressors. It is
        drawn once and held fixed. It gets the factors that it names, and cells that agree on them share the draw.
    redraw : bool
        Draw `setup` afresh in every replication.

    Raises
    ------
    ValueError
        If the design repeats a cell, or an option does not apply.
    MemoryError
        If the design has too many cells to hold.

    Notes
    -----
    A replication's random stream depends on the seed, the levels of its cell and its number: not on the workers,
    the other cells or `reps`. Listed objects of one type without names of their own, such as lambdas or frozen
    distributions, take their streams by their place in the list. Name them if you may reorder them.

    References
    ----------
    Kiviet, J. F. (2012). Monte Carlo simulation for econometricians. Foundations and Trends in Econometrics 5.

    Examples
    --------
    >>> from simest import montecarlo as mc
    >>> def experiment(rng, nobs):
    ...     return {"variance": rng.normal(size=nobs).var()}
    >>> results = mc.Study(experiment, design={"nobs": [5, 20]}).run(reps=2000, seed=1)
    >>> results.draws.shape
    (4000, 3)
    >>> bias = results.measure("bias", "variance", true=1.0).to_frame()
    >>> bool((abs(bias["value"] - [-1 / 5, -1 / 20]) < 3 * bias["se"]).all())
    True
    """

    def __init__(
        self,
        experiment: Callable[..., object],
        design: Mapping[str, object] | Iterable[Mapping[str, object]] | pd.DataFrame | None = None,
        *,
        batch: int | None = None,
        common: bool | str | Sequence[str] = False,
        setup: Callable[..., Mapping[str, object]] | None = None,
        redraw: bool = False,
    ) -> None:
        if not callable(experiment) or not (setup is None or callable(setup)):
            raise TypeError("experiment and setup must be functions, such as experiment(rng, **cell).")
        check_choice(redraw, "redraw", (True, False))
        if redraw and setup is None:
            raise ValueError("redraw applies to setup, and there is none. Give setup, or leave redraw out.")
        if redraw and batch is not None:
            raise ValueError("redraw does not apply with batch. Draw the regressors inside the experiment.")
        cells = Design(design)
        if batch is not None:
            batch = check_count(batch, "batch")
        self._experiment = Experiment(experiment, cells, batch, read_common(common, cells.factors), setup, bool(redraw))

    def __repr__(self) -> str:
        function = self._experiment.function
        design = self._experiment.design
        name = getattr(function, "__name__", type(function).__name__)
        return f"<Study of {name}: {len(design.cells)} cells, factors {design.factors}>"

    def run(
        self,
        reps: int,
        *,
        seed: Seed = None,
        n_jobs: int = 1,
        client: Client | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        retry_failures: bool = False,
        progress: bool | None = None,
    ) -> StudyResults:
        """Run `reps` replications of every cell.

        Parameters
        ----------
        reps : int
            The results must fit in half of the machine's memory.
        seed : int or Generator, optional
            By default the checkpoint's seed, or fresh entropy. It is recorded in ``results.seed``.
        n_jobs : int
            The number of worker processes, -1 for all cores.
        client : distributed.Client, optional
            Run on this Dask cluster. Entering joblib's Dask back end does the same.
        checkpoint : path, optional
            A folder in which replications are stored as they finish. Those that it already holds are read and
            not run, so the same call resumes a killed study and a larger `reps` extends one.
        retry_failures : bool
            Run the checkpoint's failed replications again. That happens anyway if the experiment was edited, or
            if a cell's first failure no longer fails.
        progress : bool, optional
            By default a bar appears for long work on a terminal or in a notebook.

        Returns
        -------
        StudyResults

        Raises
        ------
        ValueError
            If the checkpoint is damaged, or holds the draws of another design, seed or experiment. If the
            experiment draws from a generator other than `rng`, of which workers would get equal copies.
        MemoryError
            If the results would not fit.

        Notes
        -----
        A replication that raises is counted as failed, with a warning. The exception itself is raised if the first
        20 replications of a cell all fail, or if no draw can explain it, as with a ``NameError``.

        Before the run, first replications are run twice, to find draws that do not come from `rng`.
        """
        reps = check_count(reps, "reps")
        run = self._begin(reps, seed, n_jobs, client, checkpoint, retry_failures, progress)
        replications = run.extend([reps] * len(run.plan.cells))
        warn_of_failures(replications, stored=checkpoint is not None)
        return StudyResults(replications, self._experiment)

    def run_until(
        self,
        measure: Callable[[StudyResults], MeasureTable],
        tolerance: float,
        *,
        relative: bool = False,
        min_reps: int = 500,
        max_reps: int = 1_000_000,
        seed: Seed = None,
        n_jobs: int = 1,
        client: Client | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        retry_failures: bool = False,
        progress: bool | None = None,
    ) -> StudyResults:
        """Add replications to each cell until three standard errors of its measures are within `tolerance`.

        Parameters
        ----------
        measure : callable
            Computes the measures, such as ``lambda results: results.measure("bias", "estimate", true=0.5)``.
        tolerance : float
            In the units of the measures.
        relative : bool
            Take `tolerance` as a share of each figure's own size. That suits an SD or an RMSE, and not a bias,
            which may be zero.
        min_reps, max_reps : int
            The replications with which a cell starts, and at which it stops with a warning.
        seed, n_jobs, client, checkpoint, retry_failures, progress
            As in `run`.

        Returns
        -------
        StudyResults

        Raises
        ------
        ValueError
            As in `run`, and if a measure has no estimate after `min_reps` replications.
        """
        if not callable(measure):
            raise TypeError("measure must be a function, such as lambda results: results.measure('mean', 'x').")
        check_number(tolerance, "tolerance", above=0)
        check_choice(relative, "relative", (False, True))
        min_reps = check_count(min_reps, "min_reps", 2)
        max_reps = check_count(max_reps, "max_reps", min_reps)
        run = self._begin(min_reps, seed, n_jobs, client, checkpoint, retry_failures, progress)
        cells = run.plan.cells
        reps = np.full(len(cells), min_reps)
        while True:
            replications = run.extend(reps.tolist())
            results = StudyResults(replications, self._experiment)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ReplicationWarning)  # they concern draws that are not final
                table = measure(results)
            if not isinstance(table, MeasureTable):
                raise TypeError(f"measure must return what results.measure returns, not {type(table).__name__}.")
            by_cell = table._needed_by_cell(tolerance, relative)
            needed = np.array([by_cell.get(cell.identity(), 0) for cell in cells])
            wanted = _next_round(reps, needed, max_reps)
            if (wanted == reps).all():
                break
            reps = wanted
        short = needed > reps
        if short.any():
            warn(
                f"{short.sum()} of {len(reps)} cells miss the tolerance {tolerance:g} after {max_reps:,} replications, "
                f"first {cells[int(short.argmax())]}. Raise max_reps or the tolerance.",
                ReplicationWarning,
            )
        warn_of_failures(replications, stored=checkpoint is not None)
        return results

    def _begin(
        self,
        reps: int,
        seed: Seed,
        n_jobs: int,
        client: Client | None,
        checkpoint: str | os.PathLike[str] | None,
        retry_failures: bool,
        progress: bool | None,
    ) -> Run:
        check_choice(progress, "progress", (None, True, False))
        check_choice(retry_failures, "retry_failures", (False, True))
        if retry_failures and checkpoint is None:
            raise ValueError("retry_failures applies to the failures in a checkpoint, and there is none.")
        label = "replications" if self._experiment.batch is None else "batches"
        run = Run(self._experiment, seed, checkpoint, Runner(Workers.of(n_jobs, client), progress, label))
        run.begin(reps, retry_failures)
        return run


def _next_round(reps: Array, needed: Array, max_reps: int) -> Array:
    """Return each cell's replications after the next round of `run_until`."""
    grown = np.minimum(_MARGIN * needed + 1, np.minimum(_MOST_GROWTH * reps, max_reps))
    return np.where(needed > reps, grown, reps).astype(int)
