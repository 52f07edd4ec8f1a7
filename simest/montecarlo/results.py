"""The draws of a study, and what can be asked of them."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from simest._parallel.threads import single_threaded
from simest._utils.typing import Array
from simest._utils.validation import as_floats, check_count, check_names, check_number, listing
from simest.draws.seeding import generator
from simest.montecarlo import plots
from simest.montecarlo.blocks import Block, join_columns
from simest.montecarlo.checkpoint import Checkpoint
from simest.montecarlo.design import counterparts, describe, label_frame, select
from simest.montecarlo.request import Request, names
from simest.montecarlo.table import MeasureTable

if TYPE_CHECKING:
    from simest.montecarlo.study import Study


class StudyResults:
    """The draws of a study, as `Study.run` returns them.

    Attributes
    ----------
    draws : DataFrame
        A row per cell and replication: the factors, the replication's number ``rep``, and the outputs, which are
        NaN where it failed. Columns that you add can be measured like outputs. Keep the rows as they are.
    seed : int
        The seed that repeats the study.
    """

    def __init__(
        self, labels: list[dict[str, Any]], blocks: list[list[Block]], seed: int, common: list[str], study: Study | None
    ) -> None:
        self.seed = seed
        self._labels, self._common, self._study = labels, common, study
        self._errors = [[error for block in cell for error in block.errors] for cell in blocks]
        self._reps = [cell[-1].stop if cell else 0 for cell in blocks]
        self._starts = np.cumsum([0, *self._reps])
        self._design = label_frame(labels)
        columns = {name: levels.repeat(self._reps).reset_index(drop=True) for name, levels in self._design.items()} | {
            "rep": np.concatenate([np.arange(reps) for reps in self._reps])
        }
        self.draws = pd.DataFrame(columns | join_columns([block for cell in blocks for block in cell]), copy=False)

    @property
    def failures(self) -> pd.DataFrame:
        """The replications that raised: their factors, ``rep`` and ``error``."""
        rows = [
            (cell, rep, message)
            for cell, errors in enumerate(self._errors)
            for start, stop, message in errors
            for rep in range(start, stop)
        ]
        design = self._design.iloc[[row[0] for row in rows]].reset_index(drop=True)
        return pd.concat([design, pd.DataFrame([row[1:] for row in rows], columns=["rep", "error"])], axis=1)

    def replay(self, rep: int, /, **cell: Any) -> dict[str, Any]:
        """Run one replication again, in this process. If it failed, its exception is raised.

        Parameters
        ----------
        rep : int
            Its number.
        **cell
            Levels that pick one cell, as they appear in `draws`.

        Returns
        -------
        dict
            The outputs.
        """
        if self._study is None:
            raise ValueError("A checkpoint does not hold the experiment. Get the results from Study.run to replay.")
        chosen = select(self._labels, cell, "replay")
        if len(chosen) > 1:
            raise ValueError(f"{len(chosen)} cells match. Give the levels of {listing(self._design)}.")
        if (rep := check_count(rep, "rep", 0)) >= self._reps[chosen[0]]:
            raise ValueError(f"rep must be below {self._reps[chosen[0]]}, the number of replications, not {rep}.")
        job, batch = self._study._job(self.seed, chosen[0]), self._study._batch
        with single_threaded():
            outputs = job.task(generator(self.seed, *job.key, rep // (batch or 1)))
        return {name: np.asarray(v if batch is None else v[rep % batch]).item() for name, v in outputs.items()}

    def measure(
        self,
        measures: Any,
        of: Any = None,
        *,
        true: Any = None,
        se: Any = None,
        interval: Any = None,
        alpha: float | None = None,
        q: float | None = None,
        above: float | None = None,
        below: float | None = None,
        null: dict[str, Any] | None = None,
        versus: Any = None,
        controls: Any = None,
        antithetic: Any = None,
    ) -> MeasureTable:
        """Compute measures in every cell, each with its Monte Carlo standard error and count.

        Parameters
        ----------
        measures : str or list of str
            Of any output: ``"mean"``, ``"variance"``, ``"sd"``, ``"median"``, ``"quantile"``, ``"iqr"`` and
            ``"probability"``. Of an estimate: ``"bias"``, ``"mse"``, ``"rmse"``, ``"median_bias"``, ``"coverage"``
            and ``"se_ratio"``. Of a p-value: ``"size"``, ``"power"`` and ``"corrected_power"``.
        of : str or list of str, optional
            The outputs, by default all.
        true : float, str or dict, optional
            The true value, or the factor or output that holds it. A dict has an entry for each output.
        se : str or dict, optional
            The output that holds the estimate's standard error. Coverage is that of the normal interval.
        interval : (str, str) or dict, optional
            The outputs that hold the limits of a confidence interval, for coverage.
        alpha : float, optional
            The level of tests, and one less the confidence of normal intervals. By default 0.05.
        q : float, optional
            The probability of ``"quantile"``.
        above, below : float, optional
            The thresholds of ``"probability"``, as in `probability`.
        null : dict, optional
            The levels at which the null holds, such as ``{"effect": 0}``. Size is then given for those cells and
            power for the others. Size correction takes its critical value from the matching null cell.
        versus : str or dict, optional
            Report differences: from another output, or from the cell at the given levels. Their standard errors
            allow for shared random numbers, and paired replications count only if both succeeded.
        controls, antithetic : str or list of str, optional
            Outputs with expectation zero, and antithetic partners of the output, as in `mean`.

        Returns
        -------
        MeasureTable

        Notes
        -----
        A replication with NaN or infinity in a column that the measure reads counts as failed. Standard errors come
        from the influence function and do not assume normal draws. That of size-corrected power includes the error
        of the critical value. ``"se_ratio"`` is the root mean square of `se` over the standard deviation.

        Examples
        --------
        >>> import numpy as np
        >>> from simest import montecarlo as mc
        >>> def experiment(rng, nobs):
        ...     y = rng.normal(size=nobs)
        ...     return {"mean": y.mean(), "median": np.median(y)}
        >>> results = mc.Study(experiment, design={"nobs": [11]}).run(reps=2000, seed=1)
        >>> loss = results.measure("mse", "median", true=0, versus="mean").to_frame().iloc[0]
        >>> bool(loss["value"] > 10 * loss["se"])
        True
        """
        options = {"true": true, "se": se, "interval": interval, "alpha": alpha, "q": q, "above": above}
        options |= {"below": below, "null": null, "versus": versus, "controls": controls, "antithetic": antithetic}
        return Request(self, measures, of, {name: v for name, v in options.items() if v is not None}).table()

    def summary(self, of: Any = None, *, true: Any = None, se: Any = None) -> MeasureTable:
        """Compute the usual measures.

        Parameters
        ----------
        of, true, se
            As in `measure`.

        Returns
        -------
        MeasureTable
            Mean, SD, median and interquartile range. With `true`, the bias and the median bias take the place of
            mean and median, and RMSE is added. With `se` come its ratio to the SD and, given `true`, coverage.
        """
        measures = ["mean", "sd", "median", "iqr"] if true is None else ["bias", "sd", "rmse", "median_bias", "iqr"]
        if se is not None:
            measures += ["se_ratio"] + ["coverage"] * (true is not None)
        return self.measure(measures, of, true=true, se=se)

    def plot_pvalues(self, of: Any, *, where: Any = None, upto: float = 1.0, ax: Any = None) -> Any:
        """Plot rejection rates over the nominal level. An exact test follows the diagonal.

        Parameters
        ----------
        of : str or list of str
            The outputs that hold p-values.
        where : dict, optional
            Levels that pick the cells, by default all.
        upto : float
            The largest level shown.
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return self._plot_rates(of, where, upto, False, ax)

    def plot_size_discrepancy(self, of: Any, *, where: Any = None, upto: float = 1.0, ax: Any = None) -> Any:
        """Plot rejection rates less the nominal level. The arguments are those of `plot_pvalues`."""
        return self._plot_rates(of, where, upto, True, ax)

    def plot_size_power(self, of: Any, *, null: Any, where: Any = None, upto: float = 1.0, ax: Any = None) -> Any:
        """Plot power over actual size, which compares tests whose sizes differ.

        `null` is as in `measure`, and the other arguments are those of `plot_pvalues`.
        """
        nulls = counterparts(self._labels, null, "null")
        lines = [(cell, output) for cell, output in self._lines(of, where, upto) if nulls[cell] != cell]
        if not lines:
            raise ValueError("Every chosen cell is a null cell. Choose one in which the null is false.")
        pairs = [(self._pvalues(cell, output), self._pvalues(nulls[cell], output)) for cell, output in lines]
        return plots.size_power(pairs, self._line_names(lines), upto, ax)

    def _plot_rates(self, of: Any, where: Any, upto: float, discrepancy: bool, ax: Any) -> Any:
        lines = self._lines(of, where, upto)
        return plots.pvalues([self._pvalues(*line) for line in lines], self._line_names(lines), upto, discrepancy, ax)

    def _lines(self, of: Any, where: Any, upto: float) -> list[tuple[int, str]]:
        if check_number(upto, "upto", above=0) > 1:
            raise ValueError(f"upto must be at most 1, not {upto!r}.")
        for output in (outputs := self._chosen(of)):
            self._check_pvalues(output)
        return [(cell, o) for cell in select(self._labels, {} if where is None else where, "where") for o in outputs]

    def _line_names(self, lines: list[tuple[int, str]]) -> list[str]:
        failed = [self._reps[cell] - len(self._pvalues(cell, output)) for cell, output in lines]
        found = plots.line_names([(self._labels[cell], output) for cell, output in lines])
        return [name + f" ({count} failed)" * (count > 0) for name, count in zip(found, failed, strict=True)]

    def _pvalues(self, cell: int, output: str) -> Array:
        values = self._column(output, cell, "of")
        if not np.isfinite(values).any():
            raise ValueError(f"{output!r} has no values in {describe(self._labels[cell])}. Pick cells with where.")
        return values[np.isfinite(values)]

    def _check_pvalues(self, output: str) -> None:
        self._chosen(output)
        values = as_floats(self.draws[output], "draws")
        values = values[np.isfinite(values)]
        if (values < -1e-9).any() or (values > 1 + 1e-9).any() or (len(values) and np.isin(values, (0, 1)).all()):
            raise ValueError(
                f"{output!r} does not hold p-values. For rejections given as 0 and 1, or for a statistic and its "
                "critical value, use the measure 'probability'."
            )

    def _outputs(self) -> list[str]:
        return [name for name in self.draws if name != "rep" and name not in self._design]

    def _chosen(self, of: Any) -> list[str]:
        chosen = self._outputs() if of is None else names(of, "of")
        check_names(chosen, self._outputs(), "of")
        return chosen

    def _column(self, name: str, cell: int, argument: str) -> Array:
        if not isinstance(name, str):
            raise TypeError(f"{argument} must name a column of the draws, not {name!r:.80}.")
        check_names([name], self.draws.columns, argument)
        if not self.draws.index.equals(pd.RangeIndex(self._starts[-1])):
            raise ValueError("Rows of draws were dropped or moved. To leave a replication out, set its output to NaN.")
        return as_floats(self.draws[name].iloc[self._starts[cell] : self._starts[cell + 1]], argument)

    def __repr__(self) -> str:
        low, high = min(self._reps), max(self._reps)
        reps = f"{low}" if low == high else f"{low} to {high}"
        failed = sum(stop - start for errors in self._errors for start, stop, _ in errors)
        return (
            f"<StudyResults: {len(self._reps)} cells of {reps} replications, {failed} failed, seed {self.seed}, "
            f"outputs {listing(self._outputs())}>"
        )


def read_checkpoint(path: str | os.PathLike[str]) -> StudyResults:
    """Read what a checkpoint holds so far, without the experiment. The study may still be running.

    Parameters
    ----------
    path : path
        The folder that was passed to `Study.run`.

    Returns
    -------
    StudyResults
    """
    store = Checkpoint(path)
    record = store.record()
    if record is None:
        raise FileNotFoundError(f"{store.folder} holds no replications of a study.")
    cells = record["cells"]
    return StudyResults(cells, store.read(len(cells)), record["seed"], record["options"]["common"], None)
