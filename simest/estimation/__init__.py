"""The estimators and their results."""

from simest.estimation.constraints import Constraint
from simest.estimation.contrasts import ContrastTest
from simest.estimation.diagnostics import Identification
from simest.estimation.estimators import QMCMD, SMM, IndirectInference, SimulatedEstimator
from simest.estimation.hac import HAC
from simest.estimation.results import Results, load
from simest.estimation.summary import Summary, compare

__all__ = [
    "HAC",
    "QMCMD",
    "SMM",
    "Constraint",
    "ContrastTest",
    "Identification",
    "IndirectInference",
    "Results",
    "SimulatedEstimator",
    "Summary",
    "compare",
    "load",
]
