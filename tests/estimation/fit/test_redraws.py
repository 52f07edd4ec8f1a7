"""The simulation noise of a rejected model, where the formula at the estimate does not see it."""

import numpy as np
import pytest

import simest


def simulate_moments(params, rng):
    # Without noise, sd is 0.2 and rho 0.6. The second moment's misfit multiplies a noisy slope, and many draws push
    # sd to 0, where rho is 1 and seems to be known exactly.
    return [params["sd"] ** 2, 0.5 * params["sd"] * rng.normal(), params["rho"] + 10 * params["sd"] ** 2]


@pytest.mark.filterwarnings("ignore::simest.SimestWarning")
def test_the_reported_noise_covers_the_distance_to_the_exact_estimate():
    targets = simest.Targets([0.04, 40.0, 1.0], se=[0.02, 1.0, 0.01], independent=True)
    problem = {"start": {"sd": 0.3, "rho": 0.5}, "bounds": {"sd": (0, None)}}
    fits = [simest.SMM.from_moments(targets, simulate_moments, **problem, seed=seed).fit() for seed in range(12)]
    noises = np.array([fit.bse["rho"] * fit.simulation_share["rho"] ** 0.5 for fit in fits])
    errors = np.array([fit.params["rho"] - 0.6 for fit in fits])
    assert (np.abs(errors) < 3.5 * noises).all()
