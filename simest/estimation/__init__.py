"""The estimators and their results."""

from simest.estimation._covariance.hac import HAC
from simest.estimation._posterior.posterior import Posterior
from simest.estimation._problem.constraints import Constraint
from simest.estimation._refit.check import Check
from simest.estimation._refit.policy import PolicyCurve
from simest.estimation._refit.validation import Validation
from simest.estimation._report.comparison import Robustness, compare
from simest.estimation._report.contrasts import ContrastTest
from simest.estimation._report.diagnostics import Identification
from simest.estimation._report.tables import Summary
from simest.estimation.base import SimulatedEstimator
from simest.estimation.estimators import QMCMD, SMM, IndirectInference
from simest.estimation.referee import rival_test
from simest.estimation.results import Results, load
from simest.estimation.targets import Targets

__all__ = [
    "HAC",
    "QMCMD",
    "SMM",
    "Check",
    "Constraint",
    "ContrastTest",
    "Identification",
    "IndirectInference",
    "PolicyCurve",
    "Posterior",
    "Results",
    "Robustness",
    "SimulatedEstimator",
    "Summary",
    "Targets",
    "Validation",
    "compare",
    "load",
    "rival_test",
]
