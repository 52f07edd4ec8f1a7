import numpy as np
import pytest

from simest.inference.pvalues import monte_carlo_pvalue

DRAWS = np.arange(1.0, 20.0)


@pytest.mark.parametrize(
    ("observed", "alternative", "expected"),
    [
        (100, "greater", 1 / 20),
        (100, "less", 1),
        (100, "two-sided", 2 / 20),
        (np.inf, "greater", 1 / 20),
        (2.5, "less", 3 / 20),
        (17, "greater", 4 / 20),
        (10, "two-sided", 1),
    ],
)
def test_counts(observed, alternative, expected):
    assert monte_carlo_pvalue(observed, DRAWS, alternative) == expected


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1, 1e6, 1e30])
def test_ties_to_rounding_are_extreme_at_any_scale(scale):
    assert monte_carlo_pvalue((0.1 + 0.2) * scale, np.array([0.3, 0.3, 0.299999]) * scale) == 3 / 4
    assert monte_carlo_pvalue((0.1 + 0.2 - 0.3) * scale, np.array([0, 0, -1, -1]) * scale) == 3 / 5


def test_an_outlier_does_not_turn_other_draws_into_ties():
    assert monte_carlo_pvalue(18.5, np.append(DRAWS, [1e300, np.inf])) == 4 / 22


def test_failed_draws_are_extreme_on_both_sides():
    assert monte_carlo_pvalue(100, DRAWS, n_failed=5) == 6 / 25
    assert monte_carlo_pvalue(-100, np.append(DRAWS, np.nan), "less", n_failed=4) == 6 / 25


def test_random_tie_breaking_makes_the_pvalue_uniform():
    rng = np.random.default_rng(1)
    samples = rng.binomial(2, 0.5, size=(4000, 5))
    pvalues = np.array([monte_carlo_pvalue(row[0], row[1:], rng=rng) for row in samples])
    shares = np.bincount(np.rint(5 * pvalues).astype(int))[1:] / 4000
    np.testing.assert_allclose(shares, 0.2, atol=4 * np.sqrt(0.16 / 4000))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((np.nan, DRAWS), "NaN"), ((1, []), "one draw"), ((1, DRAWS, "up"), "two-sided"), ((1, np.eye(2)), "shape")],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        monte_carlo_pvalue(*arguments)
