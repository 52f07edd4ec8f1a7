"""From `cov_type` to a method: what "auto" means, and which requests cannot be served."""

from __future__ import annotations

from dataclasses import replace

from simest._utils.memory import check_memory
from simest._utils.validation import check_choice, warn
from simest.estimation._covariance.contributions import SANDWICHES, Dependence
from simest.estimation._covariance.hac import HAC
from simest.estimation._covariance.influence_check import HIDDEN_ESTIMATE, has_influence_functions
from simest.estimation._covariance.methods import (
    BootstrapCovariance,
    KnownCovariance,
    Method,
    SandwichCovariance,
    SimulatedCovariance,
)
from simest.estimation._covariance.resampling import TIED, can_resample_data, checked_scheme
from simest.estimation._problem.data_problem import DataProblem, with_data
from simest.estimation._problem.problem import Problem
from simest.exceptions import MomentWarning
from simest.inference.resampling import Scheme

COV_TYPES = ("auto", *SANDWICHES, "bootstrap", "simulated")
NOT_RESAMPLED = f"{TIED} They can be if it gets what it holds through sample_weights=, exog= or groups=."
# Standard errors need no covariance of full rank, but they do need some units.
_LEAST_UNITS = 10
# A fit holds about this many matrices over the moments.
_MATRICES = 30


def choose_method(
    problem: Problem, cov_type: str | HAC | Scheme, reps: int | None, adjusted: bool, needs_inverse: bool
) -> Method:
    """Return the method for a fit.

    An `adjusted` fit has a control variate or a refinement. One that `needs_inverse` has weights that invert it.
    """
    n_moments = len(problem.observed)
    check_memory(_MATRICES * n_moments**2, f"The covariances of {n_moments:,} moments", "Match fewer.")
    if problem.known_covariance is not None:
        if cov_type != "auto":
            raise ValueError("cov_type does not apply to from_moments, where cov= or the Targets give the covariance.")
        return KnownCovariance(noise_reps=reps)
    problem = with_data(problem, "cov_type")
    hac = HAC()
    if isinstance(cov_type, HAC):
        hac = cov_type
        cov_type = "hac"
    scheme = None
    if isinstance(cov_type, Scheme):
        scheme = checked_scheme(problem, cov_type, "cov_type")
        cov_type = "bootstrap"
    check_choice(cov_type, "cov_type", COV_TYPES)
    note = ""
    if cov_type == "auto":
        cov_type, note = _automatic(problem)
    elif cov_type in SANDWICHES:
        _check_sandwich(problem, cov_type)
    _check_counts(problem, cov_type, reps, needs_inverse)
    conditional = problem.sample.exog is not None
    if cov_type == "bootstrap":
        return BootstrapCovariance(conditional=conditional, note=note, reps=reps, scheme=scheme)
    if cov_type == "simulated":
        return SimulatedCovariance(conditional=conditional, note=note, reps=reps)
    top_up = adjusted or not problem.has_plain_draws
    return SandwichCovariance(conditional=conditional, dependence=Dependence(cov_type, hac), top_up=top_up)


def choose_method_without_model(problem: DataProblem, cov_type: str | HAC | Scheme, reps: int | None) -> Method:
    """Return the method for data that nothing simulates. Their regressors count as random."""
    if isinstance(cov_type, str):
        check_choice(cov_type, "cov_type", [name for name in COV_TYPES if name != "simulated"])
    method = choose_method(problem, cov_type, reps, adjusted=False, needs_inverse=False)
    if method.name == "simulated":
        method = BootstrapCovariance(note=method.note, reps=reps)
    if method.name == "bootstrap" and not (can_resample_data(problem) or has_influence_functions(problem)):
        raise ValueError(f"{TIED} Pass what it needs as exog=, groups= or sample_weights=.")
    return replace(method, conditional=False)


def _automatic(problem: DataProblem) -> tuple[str, str]:
    """Return the covariance type, and the reason if the user would expect another."""
    if has_influence_functions(problem):
        return Dependence.declared_by(problem).kind, ""
    if not can_resample_data(problem):
        return "simulated", NOT_RESAMPLED
    note = "" if problem.observed_contributions is None else HIDDEN_ESTIMATE
    if problem.is_one_series:
        return "simulated", note
    return "bootstrap", note


def _check_sandwich(problem: DataProblem, cov_type: str) -> None:
    if cov_type == "cluster" and problem.sample.groups is None:
        raise ValueError('cov_type="cluster" needs groups=.')
    if problem.observed_contributions is None:
        raise ValueError(
            f"cov_type={cov_type!r} needs contributions, a row for each observation, and the moments have none. "
            'Return an (nobs, m) array, or use cov_type="bootstrap" or "simulated".'
        )
    if not has_influence_functions(problem):
        warn(f'{HIDDEN_ESTIMATE} Use cov_type="auto".', MomentWarning)


def _check_counts(problem: DataProblem, cov_type: str, reps: int | None, needs_inverse: bool) -> None:
    """A covariance of full rank needs more replications, and more units, than there are moments."""
    if reps is not None and cov_type in SANDWICHES:
        raise ValueError(f'cov_reps applies to cov_type="bootstrap" and "simulated", not to {cov_type!r}.')
    n_moments = len(problem.observed) - len(problem.dropped)
    if reps is not None and reps <= n_moments:
        raise ValueError(f"The covariance of {n_moments} moments needs more cov_reps than {reps}.")
    serves_without_inverse = not needs_inverse and problem.n_units >= _LEAST_UNITS
    if cov_type != "simulated" and problem.n_units <= n_moments and not serves_without_inverse:
        units = "observations" if problem.n_groups is None else "groups"
        raise ValueError(f"The covariance of {n_moments} moments needs more {units} than {problem.n_units}.")
