"""Monte Carlo studies: error bars on every figure, variance reduction and response surfaces."""

from simest.montecarlo._report.paper import PaperTable
from simest.montecarlo._report.table import MeasureTable
from simest.montecarlo.autoregression import ar1_gain_limits, ar1_variates
from simest.montecarlo.estimates import Estimate, mean, probability, quantile, variance
from simest.montecarlo.results import StudyResults, read_checkpoint
from simest.montecarlo.study import Study
from simest.montecarlo.surface import ResponseSurface, response_surface

__all__ = [
    "Estimate",
    "MeasureTable",
    "PaperTable",
    "ResponseSurface",
    "Study",
    "StudyResults",
    "ar1_gain_limits",
    "ar1_variates",
    "mean",
    "probability",
    "quantile",
    "read_checkpoint",
    "response_surface",
    "variance",
]
