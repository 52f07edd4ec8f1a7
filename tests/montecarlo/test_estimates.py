import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from simest import montecarlo as mc
from simest.exceptions import ReplicationWarning, SimulationWarning


@pytest.fixture(scope="module")
def pair():
    x, noise = np.random.default_rng(1).normal(size=(2, 200_000))
    return x, 0.9**0.5 * x + 0.1**0.5 * noise


def test_mean_is_the_constant_of_the_regression():
    u = np.random.default_rng(1).random(60)
    y, controls, partner = np.exp(u), np.column_stack([u - 1 / 2, u**3 - 1 / 4]), np.exp((u + 0.5) % 1)
    ols = sm.OLS(y, sm.add_constant(np.column_stack([controls, y - partner]))).fit()
    ours = mc.mean(y, controls, partner)
    assert [ours.value, *ours.coefficients, ours.se] == pytest.approx([*ols.params, ols.bse[0]])
    assert mc.mean(partner, controls, y).value == pytest.approx(ours.value)
    assert mc.mean(y).se == pytest.approx(stats.sem(y))
    unit = mc.mean(y, controls[:, 0], [partner, np.exp(1 - u)], coefficient="unit")
    combined = (y + partner + np.exp(1 - u)) / 3 - controls[:, 0]
    assert (unit.value, unit.se) == pytest.approx((combined.mean(), stats.sem(combined)))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("function", "options", "true", "gain"),
    [
        (mc.mean, {}, 0, 10.0),
        (mc.variance, {}, 1, 5.26),
        (mc.probability, {"above": 1.644854}, 0.05, 2.62),
        (mc.probability, {"below": -1.644854, "control_type": "binary"}, 0.05, 2.11),
        (mc.quantile, {"q": 0.05}, -1.644854, 2.62),
        (mc.quantile, {"q": 0.95, "control_type": "binary"}, 1.644854, 2.11),
    ],
)
def test_gains_of_davidson_and_mackinnon_table_1(pair, sign, function, options, true, gain):
    estimate = function(pair[1], normal_control=sign * pair[0], **options)
    assert abs(estimate.value - true) < 4 * estimate.se
    assert abs(estimate.gain - gain) < 4 * estimate.gain_se < 0.1 * gain


def test_intervals_cover_and_gains_are_real_for_student_draws():
    def experiment(rng):
        x = rng.normal(size=2000)
        scale = np.sqrt(rng.chisquare(30, size=2000) / 30)
        y = x / scale
        fits = {
            "variance": (mc.variance(y, normal_control=x), 30 / 28),
            "two tails": (mc.probability(y, above=2, below=-1.5, normal_control=x), t.sf(2) + t.cdf(-1.5)),
            "quantile": (mc.quantile(y, 0.1, normal_control=x), t.ppf(0.1)),
            "antithetic": (mc.quantile(np.exp(y), 0.4, antithetic=np.exp(-y)), np.exp(t.ppf(0.4))),
        }
        outputs = {name: fit.conf_int()[0] < true < fit.conf_int()[1] for name, (fit, true) in fits.items()}
        return outputs | {"gain": fits["variance"][0].gain, "gain_se": fits["variance"][0].gain_se}

    t, reps = stats.t(30), 500
    draws = mc.Study(experiment).run(reps, seed=1).draws
    assert (abs(draws.iloc[:, 1:5].mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / reps)).all()
    assert abs(np.sqrt((draws["gain_se"] ** 2).mean()) / draws["gain"].std() - 1) < 4 / np.sqrt(2 * reps)


def test_useless_repeated_and_perfect_controls(pair):
    x, y = pair[0][:500], pair[1][:500]
    plain, one = mc.mean(y), mc.mean(y, x)
    assert mc.mean(y, [x, 2 * x, 0 * x]).se == pytest.approx(one.se)
    assert mc.mean(y, antithetic=y * (1 + 1e-16) / 3 * 3).se == pytest.approx(plain.se)
    assert 1e9 * mc.mean(1e-9 * y, 1e9 * x).se == pytest.approx(one.se)
    perfect = mc.mean(3 + y, antithetic=3 - y)
    assert perfect.value == pytest.approx(3)
    assert perfect.gain > 1e20


def test_an_event_that_never_occurs_is_still_uncertain(pair):
    estimate = mc.probability(pair[1][:100], above=9, normal_control=pair[0][:100])
    assert estimate.value == 0
    assert estimate.conf_int() == pytest.approx((0, 0.0196), abs=1e-5)
    rare = pair[0][:100] > 1.644854
    assert mc.probability(rare, controls=rare - 0.05).se == 0.01


def test_forms_of_input_and_missing_values():
    values = [1, 0, 1, 1, 0, 1]
    for form in (values, np.array(values, bool), pd.Series(values, dtype="Int64"), pd.DataFrame({"a": values})):
        assert mc.probability(form).value == mc.mean(form).value == 4 / 6
    dropped = mc.mean([*values, np.nan, np.inf], missing="drop")
    assert (dropped.value, dropped.reps, dropped.failed) == (4 / 6, 6, 2)
    assert dropped.reps_needed(3 * dropped.se / 2 * (1 + 1e-9)) == 32


def test_warnings(pair):
    x, y = pair[0][:1000], pair[1][:1000]
    with pytest.warns(SimulationWarning, match="Control 0 must have mean zero"):
        mc.variance(y, x**2)
    with pytest.warns(SimulationWarning, match="Standardise"):
        mc.quantile(y, 0.5, normal_control=2 * x)
    with pytest.warns(SimulationWarning, match="keeps the distribution"):
        mc.mean(y + 1, antithetic=-y - 1)
    with pytest.warns(ReplicationWarning, match="at least 5000"):
        mc.quantile(y, 0.999)
    with pytest.warns(ReplicationWarning, match="median"):
        mc.mean(pair[1][:1000] / pair[0][1000:2000])


@pytest.mark.parametrize("n", [30, 300, 3000])
@pytest.mark.parametrize("law", [stats.expon(), stats.chi2(1), stats.t(5), stats.bernoulli(0.01)])
def test_light_tails_give_no_warning(law, n):
    for sample in law.rvs(size=(20, n), random_state=np.random.default_rng(1)):
        assert mc.mean(sample).value == pytest.approx(sample.mean())


Y = np.linspace(-1, 1, 9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.mean(pd.Series(["1,5", "2"], name="b")), "'b' holds text.*1,5"),
        (lambda: mc.mean([1, np.nan, 2]), "1 missing.*row 1"),
        (lambda: mc.mean([1]), "at least 2"),
        (lambda: mc.mean(np.ones((9, 2))), "one column"),
        (lambda: mc.mean(Y, Y[1:]), "9 rows and controls has 8"),
        (lambda: mc.mean(pd.Series(Y), pd.Series(Y)[::-1]), "different indexes"),
        (lambda: mc.mean(Y[3:6], Y[3:6]), "too few"),
        (lambda: mc.mean(Y, coefficient="unit"), "there are none"),
        (lambda: mc.probability(Y), "must be events"),
        (lambda: mc.probability(Y, above=0, below=1), "cannot exceed"),
        (lambda: mc.probability(Y > 0, normal_control=Y), "threshold"),
        (lambda: mc.quantile(Y, 0.5, control_type="binary"), "applies to normal_control"),
        (lambda: mc.quantile(Y, 1), "below 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
