import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from simest._parallel.replications import Failure
from simest.exceptions import ReplicationWarning
from simest.inference import BootstrapResults
from simest.inference.bootstrap import jackknife_acceleration

METHODS = ["percentile", "basic", "studentized", "bca"]
NOISE = np.random.default_rng(1).standard_normal((199, 1))


def make(draws, estimate=0.0, **options):
    params = pd.Series(estimate, index=["<b>$a$", "b"][: draws.shape[1]])
    return BootstrapResults(params, draws, scheme="iid rows", seed=1, **options)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_agrees_with_scipy_on_the_same_draws(method):
    data = np.random.default_rng(2).exponential(size=30)
    peer = stats.bootstrap((data,), np.mean, method=method, confidence_level=0.9, random_state=3)
    leave_out = ((data.sum() - data) / 29)[:, None]
    results = make(
        peer.bootstrap_distribution[:, None], data.mean(), acceleration=lambda: jackknife_acceleration(leave_out)
    )
    # The two definitions of a quantile differ by less than one order statistic.
    np.testing.assert_allclose(results.conf_int(0.1, method).iloc[0], peer.confidence_interval, atol=2e-3)
    assert results.bse.iloc[0] == pytest.approx(peer.standard_error)


def test_studentized_interval_of_a_normal_mean_is_students():
    samples = 3 + np.random.default_rng(4).standard_normal((39_999, 6))
    results = make(samples.mean(1)[:, None], 3.0, bse=[0.5], draws_bse=stats.sem(samples, axis=1)[:, None])
    critical = stats.t(5).ppf(0.975)
    error = 0.5 * np.sqrt(0.025 * 0.975 / 39_999) / stats.t(5).pdf(critical)
    expected = 3 + 0.5 * critical * np.array([-1, 1])
    np.testing.assert_allclose(results.conf_int(method="studentised").iloc[0], expected, atol=4 * error)


@pytest.mark.parametrize("method", METHODS)
def test_errors_are_measured_from_the_center(method):
    options = {"bse": [1.0], "draws_bse": np.exp(NOISE / 5), "acceleration": lambda: [0.02]}
    plain, moved = make(NOISE, **options), make(NOISE + 5, center=[5.0], **options)
    pd.testing.assert_frame_equal(plain.conf_int(0.1, method), moved.conf_int(0.1, method))
    assert moved.params_corrected.iloc[0] == pytest.approx(-NOISE.mean())


@pytest.mark.parametrize("method", METHODS)
def test_a_fixed_parameter_gets_a_point(method):
    draws = np.column_stack([NOISE, np.full(199, 0.1)])
    results = make(draws, 0.1, bse=[1, np.nan], draws_bse=np.ones((199, 2)), acceleration=lambda: [0, np.nan])
    assert results.conf_int(0.1, method).loc["b"].tolist() == [0.1, 0.1]
    assert results.bse["b"] == 0


@pytest.mark.parametrize(
    ("results", "method", "message"),
    [
        (make(NOISE[:38]), "percentile", "38 replications are too few"),
        (make(np.abs(NOISE), acceleration=lambda: [0]), "bca", "one side"),
        (make(NOISE, acceleration=lambda: [np.nan]), "bca", "no acceleration"),
        (make(NOISE, bse=[np.nan], draws_bse=np.ones((199, 1))), "studentized", "fit has no standard error"),
        (make(NOISE, bse=[1], draws_bse=np.where(NOISE > 2, np.nan, 1)), "studentized", "left out"),
        (make(0 * NOISE, bse=[1]), "basic", "same value"),
        (make(1.0 * (NOISE.max() == NOISE)), "percentile", "same value"),
    ],
)
def test_degenerate_distributions_say_why(results, method, message):
    with pytest.warns(ReplicationWarning, match=message):
        results.conf_int(method=method)
    assert message in " ".join(str(results.summary(method=method)).split())


def test_39_replications_give_their_range():
    assert make(NOISE[:39]).conf_int().iloc[0].tolist() == pytest.approx([NOISE[:39].min(), NOISE[:39].max()])


def test_acceleration_is_lazy_and_cached():
    calls = []
    results = make(NOISE, acceleration=lambda: calls.append(1) or [0.0])
    results.summary()
    assert not calls
    results.conf_int(0.1, "bca"), results.conf_int(0.2, "bca")
    assert len(calls) == 1


def test_failures_are_shown_and_keep_their_numbers():
    results = make(NOISE, failures=[Failure(1, "error", "")], replay=lambda index: -index)
    assert (results.reps, results.n_failed, results.replay(1)) == (200, 1, -1)
    assert results.draws.index[:2].tolist() == [0, 2]
    assert "1 failed" in repr(results)
    with pytest.raises(ValueError, match="below"):
        results.replay(200)


def test_what_was_not_computed_is_refused():
    results = make(NOISE)
    for method, message in [("bca", "acceleration"), ("studentized", "standard errors"), ("normal", "'basic'")]:
        with pytest.raises(ValueError, match=message):
            results.conf_int(method=method)
    assert np.isnan(results.j_test().pvalue)


def test_names_stay_text():
    results = make(np.column_stack([NOISE, np.zeros(199)]))
    assert "&lt;b&gt;" in results._repr_html_()
    figure = Figure()
    assert results.plot(figure.subplots(1, 2)) is figure
    assert figure.axes[0].get_xlabel() == r"<b>\$a\$"


def test_a_bias_that_spoils_the_percentile_interval_is_named_with_its_remedy():
    results = make(NOISE - 0.8, acceleration=lambda: [0])
    with pytest.warns(ReplicationWarning, match='doubles that bias.*"basic"'):
        results.conf_int()
    assert "doubles that bias" in " ".join(str(results).split())
    assert results.conf_int(method="basic").iloc[0].mean() == pytest.approx(0.8, abs=0.5)


@pytest.mark.parametrize(
    "shape", [lambda z: z, np.expm1, lambda z: np.maximum(z, 0)], ids=["normal", "skewed", "bound"]
)
@pytest.mark.parametrize("reps", [39, 199])
def test_a_right_percentile_interval_is_rarely_called_biased(shape, reps):
    noise = np.random.default_rng(5).standard_normal((100, reps, 1))
    assert np.mean(["doubles" in str(make(shape(draws))) for draws in noise]) <= 0.02
