"""Running an experiment over a design."""

from __future__ import annotations

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from simest._parallel.replications import PROBE, Job, run_jobs
from simest._parallel.workers import check_n_jobs
from simest._utils.validation import check_choice, check_count, check_memory, check_names, check_number, listing, warn
from simest.draws.seeding import Stream, resolve_seed
from simest.exceptions import ReplicationWarning
from simest.montecarlo.blocks import Block, join, pack
from simest.montecarlo.checkpoint import Checkpoint
from simest.montecarlo.design import Design, describe, stream_key
from simest.montecarlo.experiment import CellTask, accepted
from simest.montecarlo.results import StudyResults
from simest.montecarlo.table import MeasureTable


class Study:
    """A Monte Carlo study: an experiment, and the design over which it is replicated.

    Parameters
    ----------
    experiment : callable
        ``experiment(rng, **cell)`` runs one replication, takes all its random numbers from the generator `rng`,
        and returns a dict of numbers. A Series, dict or array in it gives outputs named ``name[label]``.
    design : dict, list of dict or DataFrame, optional
        A dict of lists is a grid of all combinations, and a list of dicts or a DataFrame lists the cells. Levels
        may be any objects. In a grid, a dict in place of a list gives them names.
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

    Notes
    -----
    A replication's random stream depends on the seed, the levels of its cell and its number, and on nothing else:
    not on the workers, the other cells or `reps`.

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
        experiment: Callable[..., Any],
        design: Any = None,
        *,
        batch: int | None = None,
        common: bool | str | Sequence[str] = False,
        setup: Callable[..., Any] | None = None,
        redraw: bool = False,
    ) -> None:
        if not callable(experiment) or not (setup is None or callable(setup)):
            raise TypeError("experiment and setup must be functions, such as experiment(rng, **cell).")
        check_choice(redraw, "redraw", (True, False))
        if redraw and setup is None:
            raise ValueError("redraw applies to setup, and there is none. Give setup, or leave redraw out.")
        if redraw and batch is not None:
            raise ValueError("redraw does not apply with batch. Draw the regressors inside the experiment.")
        self._experiment, self._setup, self._redraw = experiment, setup, bool(redraw)
        self._design = Design(design)
        self._batch = None if batch is None else check_count(batch, "batch")
        factors = self._design.factors
        if isinstance(common, bool | np.bool_):
            common = factors if common else []
        self._common = sorted([common] if isinstance(common, str) else common)
        check_names(self._common, factors, "common")

    def __repr__(self) -> str:
        name = getattr(self._experiment, "__name__", type(self._experiment).__name__)
        return f"<Study of {name}: {len(self._design.cells)} cells, factors {self._design.factors}>"

    def run(
        self,
        reps: int,
        *,
        seed: Any = None,
        n_jobs: int = 1,
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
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
        progress : bool, optional
            By default a bar appears for long work on a terminal or in a notebook.

        Returns
        -------
        StudyResults

        Notes
        -----
        A replication that raises is counted as failed, with a warning. The exception itself is raised if the first
        20 replications of a cell all fail, or if no draw can explain it, as with a ``NameError``.
        """
        reps = check_count(reps, "reps")
        self._check_memory(reps * len(self._design.cells), 1)
        run = _Run(self, seed, checkpoint, n_jobs, client, progress)
        return _report_failures(run.extend([reps] * len(self._design.cells)))

    def run_until(
        self,
        measure: Callable[[StudyResults], MeasureTable],
        tolerance: float,
        *,
        min_reps: int = 500,
        max_reps: int = 1_000_000,
        seed: Any = None,
        n_jobs: int = 1,
        client: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> StudyResults:
        """Add replications to each cell until three standard errors of its measures are within `tolerance`.

        Parameters
        ----------
        measure : callable
            Computes the measures, such as ``lambda results: results.measure("bias", "estimate", true=0.5)``.
        tolerance : float
            In the units of the measures.
        min_reps, max_reps : int
            The replications with which a cell starts, and at which it stops with a warning.
        seed, n_jobs, client, checkpoint, progress
            As in `run`.

        Returns
        -------
        StudyResults
        """
        if not callable(measure):
            raise TypeError("measure must be a function, such as lambda results: results.measure('mean', 'x').")
        check_number(tolerance, "tolerance", above=0)
        min_reps = check_count(min_reps, "min_reps", 2)
        max_reps = check_count(max_reps, "max_reps", min_reps)
        run = _Run(self, seed, checkpoint, n_jobs, client, progress)
        reps = np.full(len(self._design.cells), min_reps)
        while True:
            results = run.extend(reps.tolist())
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ReplicationWarning)  # they concern draws that are not final
                table = measure(results)
            if not isinstance(table, MeasureTable):
                raise TypeError(f"measure must return what results.measure returns, not {type(table).__name__}.")
            needed = table._needed_by_cell(tolerance, len(reps))
            short = needed > reps
            # The margin saves a string of tiny rounds, and the cap guards against a noisy first estimate.
            wanted = np.where(short, np.minimum(np.minimum(1.05 * needed + 1, 10 * reps), max_reps), reps).astype(int)
            if (wanted == reps).all():
                break
            reps = wanted
        if short.any():
            warn(
                f"{short.sum()} of {len(reps)} cells miss the tolerance {tolerance:g} after {max_reps:,} replications, "
                f"first {describe(self._design.labels[int(short.argmax())])}. Raise max_reps or the tolerance.",
                ReplicationWarning,
            )
        return _report_failures(results)

    def _check_memory(self, rows: int, outputs: int) -> None:
        # The outputs are held twice while the table is put together.
        floats = rows * (2 * outputs + len(self._design.factors) + 1)
        check_memory(floats, f"The results of {rows:,} replications", "Lower reps, or return fewer outputs.")

    def _job(self, seed: int, cell: int) -> Job:
        """Return the job of a cell's first replication or batch."""
        labels = self._design.labels[cell]
        fixed_stream = None
        if self._setup is not None and not self._redraw:
            ignored = set(labels) - set(accepted(self._setup, labels)) | set(self._common)
            fixed_stream = (seed, Stream.STUDY_SETUP, *stream_key(labels, ignored))
        task = CellTask(self._experiment, self._design.cells[cell], self._batch, self._setup, fixed_stream)
        key = (Stream.STUDY, *stream_key(labels, self._common))
        name = describe(labels) + ("" if self._batch is None else f", counted in batches of {self._batch}")
        return Job(task, seed, key, 0, 1, name, functools.partial(pack, size=self._batch))


class _Run:
    """The replications of a study under one seed, as they grow."""

    def __init__(self, study: Study, seed: Any, path: Any, n_jobs: int, client: Any, progress: bool | None) -> None:
        check_choice(progress, "progress", (None, True, False))
        self.study, self.labels, self.step = study, study._design.labels, study._batch or 1
        self.workers: dict[str, Any] = {"n_jobs": check_n_jobs(n_jobs), "client": client}
        self.progress = progress
        self.store = None if path is None else Checkpoint(path)
        record = self.store and self.store.record()
        self.seed = resolve_seed(record["seed"] if record and seed is None else seed)
        self.jobs = [study._job(self.seed, cell) for cell in range(len(self.labels))]
        self.blocks: list[list[Block]] = [[] for _ in self.labels]
        if self.store is not None:
            options = {"batch": study._batch, "common": study._common, "redraw": study._redraw}
            self.store.begin(self.seed, self.labels, options)
            self.blocks = self.store.read(len(self.labels))
            self._check_experiment(self.store)

    def _check_experiment(self, store: Checkpoint) -> None:
        """Repeat one stored replication of each cell, since no record can tell whether the user's code changed."""
        stored, jobs = {}, {}
        for cell, blocks in enumerate(self.blocks):
            if blocks:
                head = join([block.cut(0, PROBE * self.step) for block in blocks if block.start < PROBE * self.step])
                failed = {start // self.step for start, _, _ in head.errors}
                index = min(set(range(PROBE)) - failed)
                stored[cell] = head.cut(index * self.step, (index + 1) * self.step)
                jobs[cell] = dataclasses.replace(self.jobs[cell], start=index, stop=index + 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were given when these replications first ran
            fresh = [block for _, block in run_jobs(list(jobs.values()), progress=False, **self.workers)]
            for cell, block in zip(jobs, fresh, strict=True):
                if changed := _differing(stored[cell], block, 1e-6):
                    # Outputs that differ in every call, such as run times, say nothing of the code.
                    [(_, again)] = run_jobs([jobs[cell]], progress=False, **self.workers)
                    if changed := changed - _differing(block, again, 0):
                        where = f"{listing(sorted(changed))} of {describe(self.labels[cell])}"
                        raise store.refusal(f"another experiment: {where} no longer gives the stored value")

    def extend(self, reps: list[int]) -> StudyResults:
        """Run what is missing of each cell's `reps`, and return those replications."""
        heads, tails = [], []
        for cell, blocks in enumerate(self.blocks):
            start, stop = blocks[-1].stop // self.step if blocks else 0, -(-reps[cell] // self.step)
            split = max(start, min(PROBE, stop))
            heads.append((cell, start, split))
            tails.append((cell, split, stop))
        # Every cell's first replications come first, so that a bug in the last cell does not wait for hours.
        spans = [(cell, start, stop) for cell, start, stop in heads + tails if start < stop]
        jobs = [dataclasses.replace(self.jobs[cell], start=start, stop=stop) for cell, start, stop in spans]
        label = "replications" if self.study._batch is None else "batches"
        rows, outputs = sum(reps), set[str]()
        try:
            with closing(run_jobs(jobs, progress=self.progress, label=label, **self.workers)) as pieces:
                for number, block in pieces:
                    if not block.columns.keys() <= outputs:
                        outputs |= block.columns.keys()
                        self._check_outputs(outputs, rows)
                    cell = spans[number][0]
                    self.blocks[cell].append(block)
                    if self.store is not None:
                        self.store.add(cell, block)
        finally:
            if self.store is not None:
                self.store.flush()
        kept = [[b.cut(0, n) for b in blocks if b.start < n] for blocks, n in zip(self.blocks, reps, strict=True)]
        return StudyResults(self.labels, kept, self.seed, self.study._common, self.study)

    def _check_outputs(self, outputs: set[str], rows: int) -> None:
        if clash := outputs & {"rep", *self.study._design.factors}:
            raise ValueError(
                f"The experiment returns {listing(sorted(clash))}, but the draws already have a column of that name "
                "for the design or the replication's number. Rename the output, or leave it out."
            )
        self.study._check_memory(rows, len(outputs))


def _differing(first: Block, second: Block, tolerance: float) -> set[str]:
    """Return the outputs that differ. The tolerance allows for another processor's rounding."""
    return {
        name
        for name in first.columns.keys() | second.columns.keys()
        if not np.allclose(
            first.columns.get(name, np.nan), second.columns.get(name, np.nan), tolerance, 1e-8 * tolerance, True
        )
    }


def _report_failures(results: StudyResults) -> StudyResults:
    failed = [(cell, error) for cell, errors in enumerate(results._errors) for error in errors]
    if failed:
        cell, (rep, _, message) = failed[0]
        warn(
            f"{sum(stop - start for _, (start, stop, _) in failed)} of {len(results.draws)} replications failed. The "
            f"first, number {rep} of {describe(results._labels[cell])}: {message}. See results.failures, and "
            "results.replay for the traceback.",
            ReplicationWarning,
        )
    return results
