"""What every plug-in promises through its public hooks, whether it is built in or a user's."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import simest
from simest import auxiliary as aux
from simest import models
from simest.auxiliary import Sample

NOBS = 400
X = sm.add_constant(np.random.default_rng(0).standard_normal(NOBS))
GROUPS = np.arange(NOBS) // 5


class Autocovariances(aux.Auxiliary):
    """A user's plug-in, for a series of mean zero."""

    lags = 1

    def prepare(self, sample):
        return self.copy_with(statistic_names=["variance", "covariance"], notes=("The mean is taken to be zero.",))

    def contributions(self, sample):
        y = sample.endog
        return np.column_stack([y[1:] ** 2, y[1:] * y[:-1]])

    def statistics(self, sample):
        return self.contributions(sample).mean(axis=0)

    def statistics_batch(self, endogs, sample):
        now = endogs[:, 1:]
        return np.column_stack([np.mean(now**2, axis=1), np.mean(now * endogs[:, :-1], axis=1)])

    def score(self, sample, estimate):
        return self.contributions(sample) - estimate

    def path_statistics(self, paths, sample):
        return np.mean(paths[:, 1:] * paths[:, ::-1], axis=0)


# A model, its parameters, and the design.
SERIES = (models.ARMA(1, 0, constant=False), {"ar.L1": 0.5, "sigma2": 1.0}, {})
RATES = (models.CIR(substeps=2), {"mu": 2.0, "kappa": 0.3, "sigma2": 0.1}, {})
RETURNS = (models.StochasticVolatility(), {"intercept": -0.1, "phi": 0.8, "sigma2": 0.5}, {})
CHOICES = (models.Probit(), {"const": 0.3, "x1": 0.6}, {"exog": X})
CLUSTERS = (models.RandomEffectsLogit(), {"const": 0.3, "x1": 0.6, "sigma2": 1.5}, {"exog": X, "groups": GROUPS})
PANEL = (models.DynamicPanel(), {"phi": 0.5, "sigma2": 1.0}, {"groups": GROUPS})
LINE = (
    simest.Model(lambda params, shocks, x: x @ [params["a"], params["b"]] + shocks, {"a": 0.0, "b": 0.0}),
    {"a": 1.0, "b": 2.0},
    {"exog": X},
)
CASES = [
    (aux.AR(2), SERIES),
    (aux.VAR(1), SERIES),
    (aux.ImpulseResponses(1, 1), SERIES),
    (aux.OLS(), LINE),
    (aux.Regression("y ~ x2"), LINE),
    (aux.Euler(0.0), RATES),
    (aux.Euler(None), RATES),
    (aux.GARCH(), RETURNS),
    (aux.VolatilityFilter(), RETURNS),
    (aux.DistributedLag(4), RETURNS),
    (aux.Logit(), CHOICES),
    (aux.Logit(random_effect=True), CLUSTERS),
    (aux.LinearProbability(random_effect=True), CLUSTERS),
    (aux.Within(), PANEL),
    (aux.Moments(lambda y: np.column_stack([y[1:] ** 2, y[1:] * y[:-1]])), SERIES),
    (aux.Statsmodels(sm.OLS), LINE),
    (Autocovariances(), SERIES),
]


def cases(condition=lambda plug_in: True):
    chosen = [case for case in CASES if condition(case[0])]
    return pytest.mark.parametrize(("plug_in", "source"), chosen, ids=[repr(case[0]) for case in chosen])


def observe(source, seed=0):
    model, truth, design = source
    endog = model.generate(truth, NOBS, seed=seed, **design)
    return Sample(endog, dynamic=model.dynamic or source is PANEL, **design)


def test_every_built_in_plug_in_is_a_case():
    assert set(aux.__all__) - {type(plug_in).__name__ for plug_in, _ in CASES} == {"Auxiliary", "Sample"}


@cases()
def test_the_methods_agree_in_shape_and_change_nothing(plug_in, source):
    sample = observe(source)
    untouched = copy.deepcopy(sample)
    attributes = dict(vars(plug_in))
    prepared = plug_in.prepare(sample)
    estimate = prepared.statistics(sample)
    assert estimate.shape == (len(set(prepared.statistic_names)),)
    shape = (NOBS - (prepared.lags or 0), len(estimate))
    assert prepared.contributions(sample).shape == shape
    if prepared.offers("score"):
        scores = prepared.score(sample, estimate)
        assert scores.shape == shape
        np.testing.assert_allclose(scores.mean(axis=0) / scores.std(axis=0), 0, atol=1e-6)

    plug_in.prepare(observe(source, seed=1))
    prepared.statistics(observe(source, seed=1))
    np.testing.assert_array_equal(prepared.statistics(sample), estimate)
    np.testing.assert_array_equal(sample.endog, untouched.endog)
    assert vars(plug_in) == attributes


@cases(lambda plug_in: plug_in.offers("statistics_batch"))
def test_a_batch_is_its_data_sets_one_by_one(plug_in, source):
    samples = [observe(source, seed) for seed in range(3)]
    endogs = np.array([sample.endog for sample in samples])
    prepared = plug_in.prepare(samples[0])
    one_by_one = [prepared.statistics(sample) for sample in samples]
    np.testing.assert_allclose(prepared.statistics_batch(endogs, samples[0]), one_by_one, rtol=1e-9)
    if prepared.offers("mean_score_batch"):
        scores = [prepared.score(sample, one_by_one[0]).mean(axis=0) for sample in samples]
        np.testing.assert_allclose(prepared.mean_score_batch(endogs, one_by_one[0]), scores, atol=1e-12)


@cases(lambda plug_in: plug_in.offers("path_statistics"))
def test_the_windows_of_a_series_as_short_paths_give_its_statistics(plug_in, source):
    sample = observe(source)
    prepared = plug_in.prepare(sample)
    prepared.check_short_paths(sample)
    windows = np.lib.stride_tricks.sliding_window_view(sample.endog, prepared.lags + 1).copy()
    np.testing.assert_allclose(prepared.path_statistics(windows, sample), prepared.statistics(sample), rtol=1e-8)


@pytest.mark.parametrize(
    ("plug_in", "source"),
    [case for case in CASES if case[0].takes_weights and case[1] is not SERIES],
    ids=lambda part: repr(part) if isinstance(part, aux.Auxiliary) else "",
)
def test_a_weight_of_two_is_a_unit_that_is_there_twice(plug_in, source):
    sample = observe(source)
    weighted = replace(sample, weights=np.where(np.arange(NOBS) < 100, 2.0, 1.0))
    groups = None if sample.groups is None else np.arange(NOBS + 100) // 5
    doubled = sample.take(np.append(np.arange(NOBS), np.arange(100)), groups)
    estimates = [plug_in.prepare(data).statistics(data) for data in (weighted, doubled)]
    np.testing.assert_allclose(*estimates, rtol=1e-6)


def forwarded(method):
    return lambda self, *arguments: getattr(self.inner, method)(*arguments)


class HooksOnly(aux.Auxiliary):
    """Passes on the documented hooks of another plug-in, and nothing else."""

    def __init__(self, inner):
        self.inner = inner
        for name in ("match", "lags", "statistic_names", "self_contained", "takes_weights", "notes"):
            setattr(self, name, getattr(inner, name))

    def prepare(self, sample):
        return HooksOnly(self.inner.copy_with(anchors_score=self.anchors_score).prepare(sample))

    statistics = forwarded("statistics")
    contributions = forwarded("contributions")
    score = forwarded("score")
    simulate = forwarded("simulate")
    path_statistics = forwarded("path_statistics")
    check_short_paths = forwarded("check_short_paths")
    statistics_batch = forwarded("statistics_batch")
    mean_score_batch = forwarded("mean_score_batch")
    takes_holes = forwarded("takes_holes")
    offers = forwarded("offers")


@cases()
@pytest.mark.filterwarnings("ignore::simest.SimestWarning")
def test_the_hooks_alone_give_the_fit(plug_in, source):
    model, truth, design = source
    endog = observe(source).endog
    direct, through_hooks = (
        simest.IndirectInference(endog, model, auxiliary, n_sim=2, seed=1, **design).fit(truth)
        for auxiliary in (plug_in, HooksOnly(plug_in))
    )
    pd.testing.assert_frame_equal(through_hooks.to_frame(), direct.to_frame(), check_exact=True)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(simest.IndirectInference, {}), (simest.IndirectInference, {"match": "score"}), (simest.QMCMD, {})],
)
def test_a_users_plug_in_serves_each_estimator(estimator, options):
    model, truth, _ = SERIES
    results = estimator(observe(SERIES).endog, model, Autocovariances(), seed=1, **options).fit()
    assert np.all(np.abs(results.params - pd.Series(truth)) < 3.5 * results.bse)
    assert list(results.moment_fit().index) == ["variance", "covariance"]
    assert "The mean is taken to be zero." in results.summary().notes


@pytest.mark.parametrize(
    ("hook", "result", "cause"),
    [
        ("prepare", None, "prepare returned None.*return self"),
        ("statistics", np.ones(3), "3 statistics.*2 statistic_names"),
        ("statistics_batch", np.ones(2), r"batch of \d+ data sets.*shape \(2,\)"),
        ("contributions", np.ones((NOBS, 3)), r"shape \(400, 3\)"),
    ],
)
def test_a_hook_that_breaks_its_promise_is_named(hook, result, cause):
    hooks = {"statistics": lambda self, sample: Autocovariances().statistics(sample), hook: lambda *arguments: result}
    with pytest.raises((TypeError, ValueError), match=cause):
        simest.IndirectInference(observe(SERIES).endog, SERIES[0], type("Broken", (Autocovariances,), hooks)()).fit()
