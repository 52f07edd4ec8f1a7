import io

import numpy as np
import pytest
from scipy import stats

from simest import montecarlo as mc
from simest.exceptions import ReplicationWarning

CELLS = 300
Z = stats.norm.isf(0.025)
T5 = stats.t.isf(0.025, 5)
GAMMA = stats.gamma(4)


def skewed(rng, size, **_):
    x = rng.gamma(4, size=size)
    draws = {"x": x, "twin": 0.8 * x + 1, "se": 1 + rng.random(size), "fixed": np.ones(size), "lo": x - 1, "hi": x + 2}
    return draws | {"noisy": x + rng.normal(size=size), "beta": rng.beta(2, 5, size=size)}


def one_sided(rng, size, effect, **_):
    z = effect + rng.normal(size=size)
    return {"exact": stats.norm.sf(z), "liberal": stats.norm.sf(z + 0.5), "z": z}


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
        ("relative_bias", {"true": -2}, -3),
        ("relative_precision", {"versus": "noisy"}, 0.25),
        ("model_se", {"se": "se"}, (7 / 3) ** 0.5),
        ("coverage", {"true": 3, "se": "fixed", "df": 5}, GAMMA.cdf(3 + T5) - GAMMA.cdf(3 - T5)),
        ("bias_eliminated_coverage", {"se": "fixed"}, GAMMA.cdf(4 + Z) - GAMMA.cdf(4 - Z)),
        ("interval_length", {"se": "se", "df": 5}, 3 * T5),
        ("median_interval_length", {"se": "se", "alpha": 0.1}, 3 * stats.norm.isf(0.05)),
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


@pytest.mark.parametrize(("measure", "function"), [("skewness", stats.skew), ("kurtosis", stats.kurtosis)])
def test_shape_is_scipys_with_the_jackknifes_standard_error(copies, measure, function):
    excess = 3 * (measure == "kurtosis")
    assert_calibrated(copies.measure(measure, "beta"), stats.beta(2, 5).stats(measure[0]) + excess)
    x = copies.draws["x"].to_numpy()[:40] + 1e6
    ours = mc.StudyResults.from_frame({"x": x}).measure(measure).to_frame().iloc[0]
    left_out = [function(np.delete(x, row)) for row in range(40)]
    assert ours[["value", "se"]].tolist() == pytest.approx([function(x) + excess, np.sqrt(39) * np.std(left_out)])


def test_bias_eliminated_coverage_allows_for_the_error_of_the_mean():
    # One-sided intervals make that error first-order. Here it cancels more than a third of the binomial error.
    def experiment(rng, size, copy):
        x = rng.normal(size=size)
        return {"x": x, "lo": x, "hi": np.full(size, np.inf)}

    results = mc.Study(experiment, {"copy": range(CELLS)}, batch=500).run(500, seed=1)
    assert_calibrated(results.measure("bias_eliminated_coverage", "x", interval=("lo", "hi")), 0.5)


def test_unbounded_intervals_have_a_median_length_and_no_mean():
    results = mc.StudyResults.from_frame({"x": np.zeros(21), "lo": np.zeros(21), "hi": [*range(1, 21), np.inf]})
    with pytest.warns(ReplicationWarning, match="unbounded"):
        table = results.measure(["interval_length", "median_interval_length"], "x", interval=("lo", "hi"))
    assert table.to_frame()["value"].tolist() == [np.inf, 11]


def test_no_relative_bias_at_zero(copies):
    with pytest.warns(ReplicationWarning, match="true value is zero"):
        assert copies.measure("relative_bias", "x", true=0, where={"copy": 0}).to_frame()["value"].isna().all()


def test_size_correction_from_a_statistic():
    def experiment(rng, size, effect, copy):
        t = 7.5 + effect + rng.normal(size=size)
        return {"t": t, "minus": -t, "p": 2 * stats.norm.sf(t), "rounded": 2 - 2 * stats.norm.cdf(t)}

    results = mc.Study(experiment, {"effect": [0, 2], "copy": range(100)}, batch=1000).run(1000, seed=1)
    null = {"effect": 0}
    from_pvalues = results.measure("corrected_power", "p", null=null)
    assert_calibrated(from_pvalues, stats.norm.sf(stats.norm.isf(0.05) - 2))
    for output, tail in [("t", "upper"), ("minus", "lower"), ("minus", "absolute")]:
        table = results.measure("corrected_power", output, null=null, tail=tail)
        np.testing.assert_allclose(table.to_frame(), from_pvalues.to_frame())
    with pytest.warns(ReplicationWarning, match="round to 0.*100 figures"):
        assert results.measure("corrected_power", "rounded", null=null).to_frame()["value"].isna().all()


@pytest.mark.parametrize("distortions", [[0, 0.5, 0.1], [0, 0, 0, 0, 0]])
def test_size_is_the_maximum_over_nuisance_cells(distortions):
    def experiment(rng, size, effect, rho, copy):
        return {"p": stats.norm.sf(effect + distortions[rho] + rng.normal(size=size))}

    design = {"copy": range(150), "effect": [0, 2], "rho": range(len(distortions))}
    results = mc.Study(experiment, design, batch=1000).run(1000, seed=1)
    options = {"null": {"effect": 0}, "nuisance": "rho"}
    size = results.measure("size", **options).to_frame()
    by_cell = results.measure("size", null={"effect": 0}).to_frame()["value"]
    assert size["value"].tolist() == by_cell.groupby("copy").max().tolist()
    power = results.measure("corrected_power", **options, where={"rho": 0}).to_frame()
    for table in (size, power):
        assert table["value"].std() / np.sqrt(np.mean(table["se"] ** 2)) == pytest.approx(1, abs=3.5 / np.sqrt(300))
    if max(distortions):
        expected = stats.norm.sf(stats.norm.isf(0.05) + 0.5 - 2)
        assert power["value"].mean() == pytest.approx(expected, abs=4 * power["value"].sem())


@pytest.fixture(scope="module")
def student():
    def experiment(rng, size, copy):
        x = rng.normal(size=size)
        se = np.sqrt(rng.chisquare(30, size=size) / 30)
        return {"x": x, "t": x / se, "se": se, "p": 2 * stats.norm.sf(abs(x / se))}

    return mc.Study(experiment, {"copy": range(150)}, batch=2000).run(2000, seed=1)


@pytest.mark.parametrize(
    ("measure", "options"), [("mean", {}), ("variance", {}), ("quantile", {"q": 0.1}), ("probability", {"above": 1})]
)
def test_normal_control_in_a_study_equals_the_function(student, measure, options):
    one = student.where(copy=0)
    ours = one.measure(measure, "t", normal_control="x", **options).to_frame().iloc[0]
    direct = getattr(mc, measure)(one.draws["t"], normal_control=one.draws["x"], **options)
    assert ours[["value", "se", "gain"]].tolist() == pytest.approx([direct.value, direct.se, direct.gain])


@pytest.mark.parametrize(
    ("measure", "of", "options", "true"),
    [
        ("rmse", "t", {"true": 0}, np.sqrt(30 / 28)),
        ("iqr", "t", {}, 2 * stats.t.ppf(0.75, 30)),
        ("coverage", "x", {"true": 0, "se": "se"}, 1 - 2 * stats.t.sf(Z, 30)),
        ("size", "p", {}, 2 * stats.t.sf(Z, 30)),
    ],
)
def test_normal_control_gains_and_keeps_its_standard_error(student, measure, of, options, true):
    table = student.measure(measure, of, normal_control="x", **options)
    assert_calibrated(table, true)
    assert table.to_frame()["gain"].mean() > 2


def test_relative_tolerance_follows_kiviets_equation_2_32(copies):
    one = copies.where(copy=0)
    kurtosis = stats.kurtosis(one.draws["x"], fisher=False)
    needed = one.measure("sd", "x").reps_needed(0.01, relative=True).item()
    assert needed == pytest.approx((1.5 / 0.01) ** 2 * (kurtosis - 1), rel=2 / 1000)
    assert mc.variance(one.draws["x"]).reps_needed(0.02, relative=True) == needed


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
        ("relative_precision", "x", {}, "needs the argument 'versus'"),
        ("interval_length", "x", {}, "'se' or 'interval'"),
        ("coverage", "x", {"true": 1, "interval": ("lo", "hi"), "df": 3}, "'df' does not apply"),
        ("coverage", "x", {"true": 1, "se": "se", "df": 0}, "df must be positive"),
        ("model_se", "x", {"se": "se", "normal_control": "x"}, "does not apply to 'model_se'"),
        (["size", "corrected_power"], "x", {"null": {"copy": 0}, "tail": "upper"}, "need a p-value"),
        ("size", "beta", {"null": {"copy": 0}, "nuisance": "copy"}, "nuisance names 'copy'"),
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
