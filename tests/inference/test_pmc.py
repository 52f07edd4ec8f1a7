import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from simest.exceptions import ReplicationWarning
from simest.inference import HypothesisTest, pmc_test

DATA = np.array([1.0, 0, 2, -1, 1, 1, 0, 3, -2, 1])


def normal(rng):
    return rng.standard_normal(10)


def normals(rng, size):
    return rng.standard_normal((size, 10))


def t_ratio(y):
    return np.sqrt(10) * y.mean(axis=-1) / y.std(axis=-1, ddof=1)


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
@pytest.mark.parametrize(("simulate", "reps"), [(normal, 1999), (normals, 99_999)])
def test_agrees_with_students_t(alternative, simulate, reps):
    test = pmc_test(DATA, t_ratio, simulate, reps=reps, alternative=alternative, vectorized=simulate is normals, seed=1)
    exact = stats.ttest_1samp(DATA, 0, alternative=alternative)
    assert test.statistic == pytest.approx(exact.statistic)
    assert test.pvalue == pytest.approx(exact.pvalue, abs=4 * np.sqrt(exact.pvalue * (2 - exact.pvalue) / reps))
    assert len(np.unique(test.null_distribution)) == reps


def test_counts_stay_integers_and_ties_are_extreme():
    data = np.array([1.0] * 7 + [0.0] * 3)
    test = pmc_test(data, lambda y: np.bincount(y, minlength=2)[1], lambda rng: rng.integers(2, size=10), seed=2)
    assert test.pvalue == pytest.approx(stats.binom.sf(6, 10, 0.5), abs=4 * np.sqrt(0.15 / 999))


def test_random_ties_hold_the_level_of_a_discrete_statistic():
    rng = np.random.default_rng(3)
    options = {"reps": 4, "ties": "random", "seed": rng}
    tests = [pmc_test(rng.integers(2), float, lambda rng: rng.integers(2), **options) for _ in range(500)]
    assert np.mean([test.pvalue <= 0.2 for test in tests]) == pytest.approx(0.2, abs=4 * np.sqrt(0.16 / 500))


@pytest.mark.parametrize(
    "data", [DATA.tolist(), DATA.astype(int), DATA.astype("float32"), pd.Series(DATA, dtype="Int64[pyarrow]")]
)
def test_containers_give_the_same_result(data):
    expected = pmc_test(DATA, np.std, normal, reps=49, seed=4)
    test = pmc_test(data, np.std, normal, reps=49, seed=4)
    assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue), rel=1e-12)


def test_simulated_arrays_get_the_labels_of_the_data():
    test = pmc_test(pd.DataFrame({"y": DATA}), lambda frame: frame["y"].std(), normal, reps=19, seed=5)
    expected = pmc_test(DATA, lambda y: y.std(ddof=1), normal, reps=19, seed=5)
    np.testing.assert_allclose(test.null_distribution, expected.null_distribution)


def test_columns_are_matched_by_name():
    def simulate(rng):
        return pd.DataFrame({"b": 100 + normal(rng), "a": normal(rng)})

    frame = pd.DataFrame({"a": DATA + 9, "b": DATA})
    assert pmc_test(frame, lambda f: f.iloc[:, 0].mean(), simulate, reps=19, seed=5).pvalue == 1 / 20
    with pytest.raises(ValueError, match="'b', 'a', but data has 'a', 'c'"):
        pmc_test(frame.rename(columns={"b": "c"}), lambda f: f.iloc[:, 0].mean(), simulate)


def test_a_frame_with_text_labels_can_be_permuted():
    frame = pd.DataFrame({"arm": list("aaabbb"), "y": [0.1, 0.2, 0.3, 1.1, 1.2, 1.3]})
    test = pmc_test(
        frame, lambda f: f["y"][f["arm"] == "b"].sum(), lambda rng: frame.assign(y=rng.permutation(frame["y"])), seed=6
    )
    assert test.pvalue == pytest.approx(1 / 20, abs=4 * np.sqrt(0.05 / 999))


def test_a_statistic_may_write_into_its_argument():
    def spoiler(y):
        y -= y.max()
        return y.mean()

    data = DATA.copy()
    test = pmc_test(data, spoiler, lambda rng: data * rng.choice([-1, 1], 10), reps=49, seed=7)
    clean = pmc_test(DATA, lambda y: y.mean() - y.max(), lambda rng: DATA * rng.choice([-1, 1], 10), reps=49, seed=7)
    assert test.pvalue == clean.pvalue
    np.testing.assert_array_equal(data, DATA)


def test_a_recorded_seed_repeats_the_test_on_two_workers():
    first = pmc_test(DATA, lambda y: y.max(), lambda rng: rng.normal(size=10), reps=200)
    second = pmc_test(DATA, lambda y: y.max(), lambda rng: rng.normal(size=10), reps=200, seed=first.seed, n_jobs=2)
    np.testing.assert_array_equal(first.null_distribution, second.null_distribution)


def test_failures_are_counted_as_extreme_and_can_be_replayed():
    def fragile(rng):
        if rng.random() < 0.3:
            raise ArithmeticError("no luck")
        return normal(rng)

    with pytest.warns(ReplicationWarning, match="no luck"):
        test = pmc_test(DATA + 100, np.mean, fragile, reps=99, seed=8)
    assert test.n_failed + len(test.null_distribution) == 99
    assert test.pvalue == (1 + test.n_failed) / 100
    assert f"{test.n_failed} replications" in str(test)
    with pytest.raises(ArithmeticError, match="no luck"):
        test.replay(test.failures[0].index)
    assert pickle.loads(pickle.dumps(test)).failures == test.failures


def test_nan_statistics_are_failures():
    with pytest.warns(ReplicationWarning, match="NaN"):
        test = pmc_test(DATA + 9, lambda y: np.where(y[:, 0] > -1, y[:, 0], np.nan), normals, vectorized=True, seed=9)
    assert test.pvalue == (1 + test.n_failed) / 1000
    assert np.isnan(test.replay(test.failures[-1].index))


def test_a_bug_surfaces_as_itself():
    with pytest.raises(KeyError, match="missing"):
        pmc_test(DATA, np.mean, lambda rng: {}["missing"])
    with pytest.raises(ZeroDivisionError):
        pmc_test(DATA, lambda y: 1 / int(y[0] == 1), normal)


def test_a_simulator_with_its_own_seed_is_noticed():
    with pytest.warns(ReplicationWarning, match="Every simulated"):
        pmc_test(DATA, np.mean, lambda rng: normal(np.random.default_rng(1)), reps=99, seed=10)


OWN, SHUFFLED = np.random.default_rng(11), np.arange(10.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": pd.Series(["1,5"] * 10, name="rate")}, "'rate' holds text"),
        ({"data": pd.Series(DATA).where(DATA != 3)}, "1 missing.*row 7"),
        ({"data": pd.Series(DATA, pd.date_range("2020", periods=10)[::-1])}, "sort_index"),
        ({"data": DATA[:9]}, r"\(10,\).*\(9,\)"),
        ({"statistic": np.sort}, "one number"),
        ({"statistic": lambda y: np.nan}, "observed data"),
        ({"statistic": lambda y: 1 if y[0] == 1 else np.nan}, "every replication"),
        ({"simulate": lambda rng: normal(OWN)}, "only from the rng"),
        ({"simulate": lambda rng: rng.shuffle(SHUFFLED) or SHUFFLED}, "write into the data"),
        ({"simulate": normals, "vectorized": True}, "each of the 2 data sets"),
        ({"simulate": normals, "vectorized": True, "statistic": lambda y: y.max(1) / y.std()}, "mixes"),
        ({"simulate": lambda rng, size: normals(rng, size).T, "vectorized": True}, r"\(10, 2\)"),
        ({"reps": 0}, "reps"),
        ({"reps": 9.5}, "reps"),
        ({"alternative": "both"}, "two-sided"),
        ({"ties": "drop"}, "random"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        pmc_test(**{"data": DATA, "statistic": np.mean, "simulate": normal, "reps": 19, "seed": 12} | changes)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(MemoryError, match="GiB"):
        pmc_test(DATA, t_ratio, normals, vectorized=True, reps=10**13)


def test_plots():
    test = pmc_test(DATA, t_ratio, normals, vectorized=True, seed=13)
    panel = Figure().subplots()
    assert test.plot(panel) is panel.figure
    assert panel.lines[0].get_xdata()[0] == test.statistic
    points, density = HypothesisTest("J", 3.0, 0.22, df=2).plot(Figure().subplots()).axes[0].lines[0].get_data()
    np.testing.assert_allclose(density, np.exp(-points / 2) / 2)
    with pytest.raises(ValueError, match="just identified"):
        HypothesisTest("J", np.nan, np.nan, note="The model is just identified.").plot()
