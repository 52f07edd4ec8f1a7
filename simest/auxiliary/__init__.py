"""Auxiliary models: plug-ins that turn a data set into the statistics to match."""

from simest._data.sample import Sample
from simest.auxiliary.base import Auxiliary
from simest.auxiliary.binary import LinearProbability, Logit
from simest.auxiliary.distributed_lag import DistributedLag
from simest.auxiliary.euler import Euler
from simest.auxiliary.formula import Regression
from simest.auxiliary.moments import Moments
from simest.auxiliary.panel import Within
from simest.auxiliary.regression import AR, OLS, VAR
from simest.auxiliary.responses import ImpulseResponses
from simest.auxiliary.volatility import GARCH, VolatilityFilter
from simest.auxiliary.wrapped import Statsmodels

__all__ = [
    "AR",
    "GARCH",
    "OLS",
    "VAR",
    "Auxiliary",
    "DistributedLag",
    "Euler",
    "ImpulseResponses",
    "LinearProbability",
    "Logit",
    "Moments",
    "Regression",
    "Sample",
    "Statsmodels",
    "VolatilityFilter",
    "Within",
]
