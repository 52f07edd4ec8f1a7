"""The methods of `StudyResults` that plot its draws."""

from __future__ import annotations

from typing import TYPE_CHECKING

from simest.montecarlo._design.cells import Levels
from simest.montecarlo._measures.groups import Names
from simest.montecarlo._measures.request import Intervals, Numbers, Request, StandardErrors
from simest.montecarlo._replications.table import Replications
from simest.montecarlo._report import draw_plots, pvalue_plots
from simest.montecarlo._report.dimensions import Renaming
from simest.montecarlo._report.panels import AxesLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudyPlots:
    """Plots of a study's replications."""

    _replications: Replications

    def plot_distribution(
        self,
        of: Names,
        *,
        true: Numbers | None = None,
        where: Levels | None = None,
        panels: Names | None = None,
        names: Renaming | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Draw histograms of the draws. Far outliers are counted in a corner, and not drawn.

        Parameters
        ----------
        of : str or list of str
            The outputs.
        true : float, str or dict, optional
            As in `measure`. It is marked by a line.
        where : dict, optional
            Levels that pick the cells, by default all.
        panels : str or list of str, optional
            The factors, or ``"output"``, whose levels get a panel each. The rest are overlaid. By default only
            the methods are, as they are found for the columns of `MeasureTable.pivot`.
        names : dict, optional
            What to print for factors, levels, outputs and measures, as in `MeasureTable.pivot`.
        ax : Axes or array of Axes, optional
            One for each panel.

        Returns
        -------
        Figure

        Raises
        ------
        ValueError
            If a chosen cell has no values, or the plot would have more than 64 panels.
        """
        return draw_plots.distribution(self._replications, of, true, where, panels, names, ax)

    def plot_zip(
        self,
        of: Names,
        *,
        true: Numbers,
        se: StandardErrors | None = None,
        interval: Intervals | None = None,
        df: Numbers | None = None,
        alpha: float | None = None,
        where: Levels | None = None,
        upto: float = 1.0,
        names: Renaming | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Draw the replications' confidence intervals, ranked by how far they are from covering.

        Intervals that miss on one side show bias, and on both sides standard errors that are too small.

        Parameters
        ----------
        of, true, se, interval, df, alpha
            As for ``"coverage"`` in `measure`.
        where : dict, optional
            Levels that pick the cells, by default all. Each output of each cell gets a panel.
        upto : float
            The share of the intervals that is shown, from the top.
        names : dict, optional
            What to print for factors, levels, outputs and measures, as in `MeasureTable.pivot`.
        ax : Axes or array of Axes, optional
            One for each panel.

        Returns
        -------
        Figure

        Raises
        ------
        ValueError
            As `plot_distribution` does.

        References
        ----------
        Morris, T. P., White, I. R. and Crowther, M. J. (2019). Using simulation studies to evaluate statistical
        methods. Statistics in Medicine 38.
        """
        request = Request(["coverage"], true=true, se=se, interval=interval, df=df, alpha=alpha)
        return draw_plots.zip_plot(self._replications, request, of, where, upto, names, ax)

    def plot_pvalues(
        self,
        of: Names,
        *,
        where: Levels | None = None,
        upto: float = 1.0,
        panels: Names | None = None,
        names: Renaming | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot rejection rates over the nominal level. An exact test follows the diagonal.

        Parameters
        ----------
        of : str or list of str
            The outputs that hold p-values.
        where : dict, optional
            Levels that pick the cells, by default all.
        upto : float
            The largest level shown.
        panels, names, ax
            As in `MeasureTable.plot`.

        Returns
        -------
        Figure

        Raises
        ------
        ValueError
            If an output does not hold p-values, or has none in a chosen cell.

        References
        ----------
        Davidson, R. and MacKinnon, J. G. (1998). Graphical methods for investigating the size and power of
        hypothesis tests. The Manchester School 66.
        """
        return pvalue_plots.rejection_rates(self._replications, of, where, upto, panels, names, ax, discrepancy=False)

    def plot_size_discrepancy(
        self,
        of: Names,
        *,
        where: Levels | None = None,
        upto: float = 1.0,
        panels: Names | None = None,
        names: Renaming | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot rejection rates less the nominal level. The arguments are those of `plot_pvalues`."""
        return pvalue_plots.rejection_rates(self._replications, of, where, upto, panels, names, ax, discrepancy=True)

    def plot_size_power(
        self,
        of: Names,
        *,
        null: Levels,
        where: Levels | None = None,
        upto: float = 1.0,
        panels: Names | None = None,
        names: Renaming | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot power over actual size, which compares tests whose sizes differ.

        `null` is as in `measure`, and the other arguments are those of `plot_pvalues`.
        """
        return pvalue_plots.size_power(self._replications, of, null, where, upto, panels, names, ax)
