import io

import numpy as np
import pytest
from scipy import stats

from simest import montecarlo as mc
from simest.exceptions import ReplicationWarning

CELLS = 300
Z = stats.norm.isf(0.025)
GAMMA = stats.gamma(4)


def skewed(rng, size, **_):
    x = rng.gamma(4, size=size)
    return {"x": x, "twin": 0.8 * x + 1, "se": 1 + rng.random(size), "fixed": np.ones(size), "lo": x - 1, "hi": x + 2}


def one_sided(rng, size, effect, **_):
    z = effect + rng.normal(size=size)
    return {"exact": stats.norm.sf(z), "liberal": stats.norm.sf(z + 0.5)}


def assert_calibrated(table, true):
    """Over independent copies, the errors divided by their standard errors have mean 0 and SD 1."""
    frame = table.to_frame()
    error, n = frame["value"] - true, len(frame)
    assert abs(error.mean()) < 4 * error.std() / np.sqrt(n)
    assert abs(error.std() / np.sqrt((frame["se"] ** 2).mean()) - 1) < 4 / np.sqrt(2 * n)


@pytest.fixture(scope="module")
def copies():
    return mc.Study(skewed, {"copy": range(CELLS)}, batch=1000).run(1000, seed=1)


@pytest.mark.parametrize(
    ("measure", "options", "true"),
    [
        ("mean", {}, 4),
        ("bias", {"true": 3}, 1),
        ("variance", {}, 4),
        ("sd", {}, 2),
        ("mse", {"true": 3}, 5),
        ("rmse", {"true": 3}, 5**0.5),
        ("median", {}, GAMMA.median()),
        ("median_bias", {"true": "fixed"}, GAMMA.median() - 1),
        ("quantile", {"q": 0.95}, GAMMA.ppf(0.95)),
        ("iqr", {}, GAMMA.ppf(0.75) - GAMMA.ppf(0.25)),
        ("coverage", {"true": 3, "se": "fixed"}, GAMMA.cdf(3 + Z) - GAMMA.cdf(3 - Z)),
        ("coverage", {"true": 3, "interval": ("lo", "hi")}, GAMMA.cdf(4) - GAMMA.cdf(1)),
        ("se_ratio", {"se": "se"}, (7 / 3) ** 0.5 / 2),
        ("probability", {"above": 6, "below": 1}, GAMMA.sf(6) + GAMMA.cdf(1)),
        ("rmse", {"true": 3, "versus": "twin"}, 5**0.5 - 2),
        ("iqr", {"versus": "twin"}, 0.2 * (GAMMA.ppf(0.75) - GAMMA.ppf(0.25))),
    ],
)
def test_value_and_standard_error_against_closed_form(copies, measure, options, true):
    assert_calibrated(copies.measure(measure, "x", **options), true)


@pytest.mark.parametrize("common", [False, "effect"])
def test_size_power_and_corrected_power(common):
    results = mc.Study(one_sided, {"copy": range(CELLS), "effect": [0, 1]}, batch=1000, common=common).run(1000, seed=2)
    critical, null = stats.norm.isf(0.05), {"effect": 0}
    assert_calibrated(results.measure("size", "liberal", null=null), stats.norm.sf(critical - 0.5))
    assert_calibrated(results.measure("power", "liberal", null=null), stats.norm.sf(critical - 1.5))
    assert_calibrated(results.measure("corrected_power", "liberal", null=null), stats.norm.sf(critical - 1))
    assert_calibrated(results.measure("power", "exact", versus=null), stats.norm.sf(critical - 1) - 0.05)


def test_size_correction_with_tied_pvalues():
    def experiment(rng, size, effect):
        return {"p": np.ceil(10 * rng.random(size)) / 10}

    results = mc.Study(experiment, {"effect": [0, 1]}, batch=20_000).run(20_000, seed=1)
    power = results.measure("corrected_power", null={"effect": 0}).to_frame().iloc[0]
    assert abs(power["value"] - 0.05) < 4 * power["se"] < 0.01


def test_paired_difference_uses_replications_where_both_succeeded():
    def experiment(rng, size):
        x = rng.normal(size=size)
        return {"a": x + 0.1 * rng.normal(size=size), "b": np.where(x > 1, np.nan, x)}

    results = mc.Study(experiment, batch=500).run(500, seed=1)
    ours = results.measure("mean", "a", versus="b").to_frame().iloc[0]
    both = results.draws.dropna()
    assert ours["value"] / ours["se"] == pytest.approx(stats.ttest_rel(both["a"], both["b"]).statistic)
    assert (ours["reps"], ours["failed"]) == (len(both), 500 - len(both))


def test_controls_in_a_study_equal_the_function():
    results = mc.Study(lambda rng, size: mc.ar1_variates(rng.normal(size=(30, size)), 0.5), batch=900).run(900, seed=1)
    ours = results.measure("bias", "estimate", true=0.5, controls="CV2", antithetic=["AV1", "AV4"]).to_frame().iloc[0]
    direct = mc.mean(results.draws["estimate"], results.draws["CV2"], results.draws[["AV1", "AV4"]])
    assert ours[["value", "se", "gain"]].tolist() == pytest.approx([direct.value - 0.5, direct.se, direct.gain])


def test_reps_needed_follows_kiviet(copies):
    needed = copies.measure("mean", "x").reps_needed(0.01)
    assert needed.iloc[0] == np.ceil(90_000 * copies.draws["x"][:1000].var())


def test_just_identified_iv_points_to_the_median():
    def experiment(rng, size):
        z, u, v = rng.normal(size=(3, 50, size))
        x = 0.3 * z + v + 0.5 * u
        return {"iv": (z * u).sum(0) / (z * x).sum(0)}

    results = mc.Study(experiment, batch=1000).run(1000, seed=1)
    for measure in ("bias", "rmse"):
        with pytest.warns(ReplicationWarning, match="median and the interquartile range"):
            results.measure(measure, true=0)
    assert results.measure(["median_bias", "iqr"], true=0).to_frame()["se"].lt(0.1).all()


def test_a_cell_without_values_has_no_number():
    results = mc.Study(lambda rng, a: rng.random() if a else np.nan, {"a": [0, 1]}).run(9, seed=1)
    with pytest.warns(ReplicationWarning, match="a=0, fewer than 2"):
        table = results.summary().to_frame()
    assert table.loc[0, ["value", "se"]].isna().all(axis=None)
    assert table.loc[1, ["value", "se"]].notna().all(axis=None)


def test_added_columns_are_measured_and_dropped_rows_refused():
    results = mc.Study(lambda rng: rng.random()).run(9, seed=1)
    results.draws["twice"] = 2 * results.draws["value"]
    assert results.measure("mean", "twice").to_frame()["value"].item() == results.draws["twice"].mean()
    results.draws = results.draws[3:]
    with pytest.raises(ValueError, match="dropped or moved"):
        results.summary()


@pytest.mark.parametrize(
    ("measure", "of", "options", "message"),
    [
        ("bais", "x", {}, "Did you mean 'bias'"),
        ("mean", "y", {}, "valid names"),
        ("bias", "x", {}, "needs the argument 'true'"),
        ("bias", "x", {"true": {"twin": 1}}, "no entry for 'x'"),
        ("bias", "x", {"true": np.nan}, "finite number"),
        ("mean", "x", {"true": 1}, "'true' does not apply"),
        ("coverage", "x", {"true": 1}, "'se' or 'interval'"),
        ("coverage", "x", {"true": 1, "interval": ("hi", "lo")}, "lower limit first"),
        ("coverage", "x", {"true": 1, "interval": ("lo", "hi"), "alpha": 0.1}, "'alpha' does not apply"),
        ("se_ratio", ["x", "twin"], {"se": "se"}, "entry for each"),
        ("quantile", "x", {"q": 95}, "below 1"),
        ("size", "x", {}, "does not hold p-values"),
        ("size", "fixed", {}, "does not hold p-values"),
        ("mean", "x", {"versus": {"copy": -1}}, "valid names"),
        ("mean", "x", {"versus": "twin", "controls": "se"}, "do not apply"),
    ],
)
def test_bad_requests(copies, measure, of, options, message):
    with pytest.raises(ValueError, match=message):
        copies.measure(measure, of, **options)


def test_names_stay_text():
    import matplotlib.pyplot as plt

    name, factor = "_a$^^$ <b>é&%β", "n_$\\x$"
    results = mc.Study(lambda rng, **_: {name: rng.random()}, {factor: ["<i>$^^$", "b"]}).run(30, seed=1)
    table = results.summary()
    assert name in str(table)
    assert "&lt;b&gt;é&amp;%" in table._repr_html_()
    assert "<i>" not in table._repr_html_()
    assert r"\_a\$\textasciicircum{}\textasciicircum{}\$ \textless{}b\textgreater{}é\&\%$\beta$" in table.to_latex()
    for figure in (table.plot(), results.plot_pvalues(name), results.plot_size_power(name, null={factor: "b"})):
        figure.savefig(io.BytesIO(), dpi=20)
        assert figure.axes[0].get_legend().get_texts()
        plt.close(figure)


def test_plots_draw_the_right_curves():
    import matplotlib.pyplot as plt

    results = mc.Study(one_sided, {"effect": [0, 1]}, batch=20_000).run(20_000, seed=1)
    figure, (a, b, c, d) = plt.subplots(4)
    assert results.plot_pvalues("liberal", where={"effect": 0}, ax=a) is figure
    results.plot_size_discrepancy("liberal", where={"effect": 0}, upto=0.2, ax=b)
    results.plot_size_power("liberal", null={"effect": 0}, ax=c)
    table = results.measure("power", "exact")
    table.plot("effect", ax=d)
    # Kolmogorov's bound at 0.1% is 1.95 / sqrt(n). Size-power curves add the null's error, times their slope.
    for panel, shift, less, scale in [(a, 0.5, 0, 1), (b, 0.5, 1, 1), (c, 1, 0, 2)]:
        x, y = panel.lines[-1].get_data()
        assert np.abs(y - stats.norm.sf(stats.norm.isf(x) - shift) + less * x).max() < scale * 1.95 / 20_000**0.5
    assert d.lines[0].get_ydata().tolist() == table.to_frame()["value"].tolist()
    plt.close(figure)
