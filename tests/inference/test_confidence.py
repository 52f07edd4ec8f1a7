import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr

from simest.inference.confidence import invert_test


def normal(center=0.0, se=1.0):
    return lambda value: 2 * ndtr(-abs(value - center) / se)


@pytest.mark.parametrize("se", [1e-6, 1, 1e6])
def test_normal_interval_in_few_calls(se):
    calls = []
    found = invert_test(lambda value: calls.append(value) or normal(3 * se, se)(value), 3 * se, se)
    np.testing.assert_allclose(found.intervals, [[1.04 * se, 4.96 * se]], atol=se / 60)
    assert len(calls) == len(found.pvalues) <= 35
    assert found.is_bounded and not found.is_empty
    assert 3 * se in found and 0 not in found


@pytest.mark.parametrize("scale", [0.01, 50])
def test_a_poor_scale_still_finds_the_ends(scale):
    np.testing.assert_allclose(invert_test(normal(), 0, scale).intervals, [[-1.96, 1.96]], atol=0.07)


def test_fiellers_two_rays():
    # The ratio of two unit-variance normals observed at 4 and 1.
    found = invert_test(lambda ratio: 2 * ndtr(-abs(4 - ratio) / np.hypot(1, ratio)), 4, 4)
    left, right = np.sort(np.roots([1 - 1.96**2, -8, 16 - 1.96**2]))
    np.testing.assert_allclose(found.intervals, [[-np.inf, left], [right, np.inf]], atol=4 / 60)
    assert not found.is_bounded
    assert "(-inf, " in str(found) and "no upper end" in found.note
    assert found.plot(Figure().subplots()).axes[0].get_xlim()[1] < 100


@pytest.mark.parametrize("center", [0.5, 1.0, 2.0])
def test_bounds_are_never_touched(center):
    found = invert_test(normal(0.5), center, 1, bounds=(-5, 1))
    assert found.pvalues.index.min() > -5 and found.pvalues.index.max() < 1
    np.testing.assert_allclose(found.intervals, [[-1.46, 1]], atol=1 / 60)


def test_a_pvalue_equal_to_alpha_rejects():
    found = invert_test(lambda value: 1 / 20, 0, 1)
    assert found.is_empty and "empty" in str(found)


def test_a_narrow_set_between_the_first_values_is_found():
    assert 1.4 in invert_test(normal(1.4, 0.05), 0, 1)


def test_a_users_grid_says_when_it_is_too_short():
    found = invert_test(normal(), 0, 1, grid=[1, -3, -1, 0])
    np.testing.assert_allclose(found.intervals, [[-1.96, 1]], atol=1 / 60)
    assert "upper end of the grid" in found.note and "lower end" not in found.note


def test_values_without_a_pvalue_are_not_ruled_out():
    found = invert_test(lambda value: np.nan if value > 10 else normal()(value), 0, 1, name="<b>")
    assert 20 in found and 5 not in found and "no p-value" in found.note
    assert "&lt;b&gt;" in found._repr_html_()


@pytest.mark.parametrize("options", [{"alpha": 5}, {"bounds": (1, 0)}, {"grid": [1]}, {"grid": [0, np.nan]}])
def test_bad_input(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        invert_test(normal(), 0, 1, **options)
