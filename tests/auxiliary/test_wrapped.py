"""statsmodels models that fail, are penalised, or transform their parameters."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import simest
from simest.auxiliary import Sample, Statsmodels
from simest.exceptions import ConvergenceWarning

RNG = np.random.default_rng(0)
X = sm.add_constant(RNG.normal(size=(400, 1)))
COUNTS = stats.nbinom.rvs(0.5, 1 / (1 + 2 * np.exp(X @ [0.5, 0.4])), random_state=RNG).astype(float)


@pytest.mark.parametrize(
    ("factory", "endog"),
    [
        (sm.Probit, 1.0 * (X[:, 1] > 0)),
        (lambda y, x: sm.Poisson(y, x).fit(method="nm", maxiter=3, start_params=[3, 3], disp=0), COUNTS),
        (lambda y, x: sm.GLM(y, x, sm.families.Poisson()).fit(maxiter=1), COUNTS),
    ],
    ids=["separation", "few steps", "few iterations of a GLM"],
)
def test_a_fit_that_fails_on_the_data_warns(factory, endog):
    with pytest.warns(ConvergenceWarning, match="did not converge on the observed data"):
        assert "did not converge" in Statsmodels(factory).prepare(Sample(endog, X)).notes[0]


@pytest.mark.parametrize("l1_share", [0.0, 1.0], ids=["ridge", "lasso"])
def test_simulation_undoes_the_shrinkage_of_a_regularised_fit(regression, l1_share):
    y, x, model = regression
    shrunk = Statsmodels(lambda y, x: sm.OLS(y, x).fit_regularized(alpha=0.3, L1_wt=l1_share, maxiter=10))
    results = simest.IndirectInference(y, model, shrunk, exog=x, n_sim=2, seed=1).fit(fixed={"sigma": 1}, cov_reps=20)
    exact = sm.OLS(y, x).fit()
    assert np.all(np.abs(results.params[:2] - exact.params) < 3.5 * exact.bse / np.sqrt(2))
    assert results.cov_type == "bootstrap"
    with pytest.raises(ValueError, match="has none"):
        simest.IndirectInference(y, model, shrunk, exog=x, match="score")


@pytest.mark.parametrize("kind", ["nb1", "nb2"])
def test_the_score_is_taken_in_the_reported_parameters(kind):
    sample = Sample(COUNTS, X)
    plug_in = Statsmodels(lambda y, x: sm.NegativeBinomial(y, x, loglike_method=kind)).prepare(sample)
    estimate = plug_in.statistics(sample) * 1.2
    same_likelihood = sm.NegativeBinomialP(COUNTS, X, p=int(kind[-1]))
    np.testing.assert_allclose(plug_in.score(sample, estimate), same_likelihood.score_obs(estimate), atol=1e-5)
