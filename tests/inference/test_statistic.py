import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

from simest.exceptions import DataWarning, ReplicationWarning
from simest.inference import CircularBlock, bootstrap_statistic

SKEWED = np.random.default_rng(1).exponential(size=40)
GRUNFELD = sm.datasets.grunfeld.load_pandas().data
PERSISTENT = pd.Series(
    lfilter([1], [1, -0.8], np.random.default_rng(2).normal(size=300)), pd.period_range("2000", periods=300, freq="M")
)


def se_tolerance(reps):
    return 3.5 / np.sqrt(2 * reps)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_agrees_with_scipy_and_the_closed_form(method):
    results = bootstrap_statistic(SKEWED, np.mean, reps=3999, seed=1)
    se = SKEWED.std() / np.sqrt(40)
    assert results.bse.item() == pytest.approx(se, rel=se_tolerance(3999))
    peer = stats.bootstrap((SKEWED,), np.mean, method=method, n_resamples=40_000, random_state=1)
    error_of_quantile = se * np.sqrt(0.025 * 0.975 / 3999) / stats.norm.pdf(1.96)
    np.testing.assert_allclose(
        results.conf_int(method=method).iloc[0], peer.confidence_interval, atol=4 * error_of_quantile
    )


def test_studentized_interval_reaches_further_into_the_long_tail():
    results = bootstrap_statistic(SKEWED, np.mean, se=lambda y: y.std() / np.sqrt(40), seed=1)
    resamples = np.random.default_rng(2).choice(SKEWED, (40_000, 40))
    ratios = (resamples.mean(axis=1) - SKEWED.mean()) / resamples.std(axis=1)
    expected = SKEWED.mean() - SKEWED.std() * np.quantile(ratios, [0.975, 0.025])
    np.testing.assert_allclose(results.conf_int(method="studentized").iloc[0], expected, atol=0.45 * results.bse.item())


@pytest.mark.parametrize("given", ["column", "series", "array", "level", "keyword"])
def test_a_group_drawn_twice_is_two_groups(given):
    def statistic(data):
        return {"mean": data["invest"].mean(), "firms": data.groupby("firm").ngroups}

    def by_keyword(data, groups):
        return {"mean": data["invest"].mean(), "firms": len(set(groups))}

    data = GRUNFELD.set_index(["firm", "year"]) if given == "level" else GRUNFELD
    groups = {"series": GRUNFELD["firm"], "array": GRUNFELD["firm"].to_numpy()}.get(given, "firm")
    results = bootstrap_statistic(
        data, by_keyword if given == "keyword" else statistic, reps=199, seed=1, groups=groups
    )
    assert (results.draws["firms"] == 11).all()
    se = GRUNFELD.groupby("firm")["invest"].mean().std(ddof=0) / np.sqrt(11)
    assert results.bse["mean"] == pytest.approx(se, rel=se_tolerance(199))


def test_blocks_outlast_the_dependence_in_the_statistic():
    """Returns are uncorrelated and their sizes are not, so the raw series would ask for no blocks at all."""
    rng = np.random.default_rng(3)
    returns = np.exp(lfilter([0.1], [1, -0.97], rng.normal(size=(400, 4000)))) * rng.normal(size=(400, 4000))
    true_se = np.abs(returns).mean(axis=1).std()
    ses = [bootstrap_statistic(y, lambda r: np.abs(r).mean(), "circular", 99, 1).bse.item() for y in returns[:10]]
    # Blocks of the best length still understate by a tenth or so, and single rows by a factor of four.
    assert 0.7 < np.mean(ses) / true_se < 1.1


def test_dates_choose_blocks_and_are_put_in_order():
    results = bootstrap_statistic(PERSISTENT, np.mean, reps=49, seed=1)
    assert results.scheme.startswith("circular blocks")
    as_text = PERSISTENT.set_axis(PERSISTENT.index.astype(str))
    assert bootstrap_statistic(as_text, np.mean, reps=2).scheme == results.scheme
    with pytest.warns(DataWarning, match="sorted"):
        backwards = bootstrap_statistic(PERSISTENT[::-1], np.mean, reps=49, seed=1)
    pd.testing.assert_frame_equal(results.draws, backwards.draws)


def test_dependent_rows_are_not_resampled_in_silence():
    with pytest.warns(DataWarning, match="Neighbouring rows"):
        bootstrap_statistic(PERSISTENT.to_numpy(), np.mean, reps=9)
    assert bootstrap_statistic(np.sort(SKEWED), np.mean, reps=9).scheme == "iid rows"
    with pytest.warns(DataWarning, match="shuffled"):
        bootstrap_statistic(SKEWED, lambda y: y @ np.log(SKEWED), reps=49, seed=1)


def test_joins_that_distort_a_lag_are_reported_and_columns_cure_them():
    with pytest.warns(ReplicationWarning, match="lags into columns"):
        bootstrap_statistic(PERSISTENT, lambda y: y.autocorr(), CircularBlock(10), 199, 1)
    pairs = pd.DataFrame({"y": PERSISTENT, "lag": PERSISTENT.shift()}).dropna()
    results = bootstrap_statistic(pairs, lambda d: d["y"].corr(d["lag"]), CircularBlock(10), 199, 1)
    assert abs(results.bias.item()) < 0.5 * results.bse.item()


def test_the_statistic_gets_a_copy_in_the_users_form():
    def spoiling(data):
        mean = data["invest"].mean()
        data["invest"] = 0.0
        return mean

    frame = GRUNFELD.copy()
    expected = bootstrap_statistic(frame["invest"].to_numpy(), np.mean, "iid", 19, 1).draws
    pd.testing.assert_frame_equal(bootstrap_statistic(frame, spoiling, "iid", 19, 1).draws, expected)
    pd.testing.assert_frame_equal(frame, GRUNFELD)
    foreign = bootstrap_statistic(pl.from_pandas(frame), lambda d: d.select(pl.mean("invest")).item(), "iid", 19, 1)
    pd.testing.assert_frame_equal(foreign.draws, expected)
    pd.testing.assert_frame_equal(
        bootstrap_statistic(pl.Series(frame["invest"]), np.mean, "iid", 19, 1).draws, expected
    )


def test_values_are_matched_by_label_and_failures_replay():
    letters = pd.Series(list("aabb" * 5 + "cc"))
    with pytest.warns(ReplicationWarning, match="Return only what every resample has"):
        results = bootstrap_statistic(letters, lambda y: y.value_counts(), reps=99, seed=1)
    assert results.draws["c"].max() < results.draws["a"].mean()
    assert (results.draws["a"] < results.draws["b"]).any()
    stored = pickle.loads(pickle.dumps(results))
    with pytest.raises(ValueError, match="returned"):
        stored.replay(results.failures[0].index)
    assert stored.replay(results.draws.index[0]).tolist() == results.draws.iloc[0].tolist()


def test_workers_change_nothing():
    one, two = (bootstrap_statistic(SKEWED, np.median, reps=49, seed=1, n_jobs=n_jobs) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one.draws, two.draws)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((SKEWED, SKEWED), {}, "paired columns or independent samples"),
        ([1.0], {}, "at least 2 rows"),
        (np.append(SKEWED, np.nan), {}, "NaN or infinite"),
        (SKEWED, {"scheme": "cluster"}, "needs groups"),
        (SKEWED, {"scheme": "iid", "groups": np.arange(40) // 4}, "would split"),
        (SKEWED, {"scheme": CircularBlock(40)}, "less than the number of rows"),
        (SKEWED, {"groups": [1, 2]}, "each of the 40 rows"),
        (SKEWED, {"groups": [np.nan, *range(39)]}, "missing"),
        (GRUNFELD, {"groups": "frim"}, "Did you mean 'firm'"),
        (GRUNFELD["invest"], {"groups": GRUNFELD["firm"][::-1]}, "different indexes"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap_statistic(data, np.mean, **options)
