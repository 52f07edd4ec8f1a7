"""Fit a short-rate model to the Treasury bill rate, and compare it with the naive regression."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import simest

DT = 0.25
rate = sm.datasets.macrodata.load_pandas().data["tbilrate"]
results = simest.IndirectInference(rate, simest.models.OrnsteinUhlenbeck(dt=DT), n_sim=200, seed=1).fit()
print(results.summary())

# The naive estimates treat one quarter as one Euler step.
regression = sm.OLS(np.diff(rate), sm.add_constant(rate.to_numpy()[:-1])).fit()
const, slope = regression.params
naive = {"mu": -const / slope, "kappa": -slope / DT, "sigma2": regression.scale / DT}
print()
print(pd.DataFrame({"naive regression": naive, "indirect inference": results.params, "std err": results.bse}).round(3))
print("\nThe regression overstates the speed of mean reversion in a sample of this length; simulation corrects it.")
