import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from simest.draws.transforms import AlternateSigns, Negate, Permute, Reverse, RotatePairs

TRANSFORMS = [Negate(), AlternateSigns(), AlternateSigns(3), RotatePairs(), RotatePairs(2.0), Reverse(), Permute(4)]


@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
@pytest.mark.parametrize("nobs", [1, 6, 7])
def test_is_orthogonal_so_normal_shocks_stay_normal(transform, nobs):
    matrix = transform(np.eye(nobs))
    assert_allclose(matrix @ matrix.T, np.eye(nobs), atol=1e-15)
    shocks = np.random.default_rng(0).normal(size=nobs)
    assert_allclose(transform(shocks), matrix @ shocks)


@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
def test_requirement_matches_what_the_matrix_does(transform):
    entries = set(np.unique(transform(np.eye(6))))
    assert transform.requires == (
        "nothing" if entries <= {0, 1} else "symmetry" if entries <= {-1, 0, 1} else "normality"
    )


@pytest.mark.parametrize("transform", TRANSFORMS, ids=repr)
def test_acts_along_the_axis_and_leaves_its_input(transform):
    shocks = np.random.default_rng(0).normal(size=(3, 7, 2))
    before = shocks.copy()
    partners = transform(shocks, axis=1)
    assert_allclose(partners, np.apply_along_axis(transform, 1, shocks))
    assert not np.shares_memory(partners, shocks)
    assert_array_equal(shocks, before)


def test_definitions_of_abadir_and_paruolo():
    shocks = [1.0, 2.0, 3.0, 4.0, 5.0]
    assert_allclose(RotatePairs()(shocks), [3 / 2**0.5, 1 / 2**0.5, 7 / 2**0.5, 1 / 2**0.5, 5])
    assert_array_equal(Reverse()(shocks), [5, 4, 3, 2, 1])
    assert_array_equal(AlternateSigns()(shocks), [-1, 2, -3, 4, -5])
    assert_array_equal(AlternateSigns(2)(shocks), [-1, -2, 3, 4, -5])


@pytest.mark.parametrize(("kind", "bad"), [(AlternateSigns, 0), (RotatePairs, np.nan), (Permute, -1)])
def test_bad_arguments(kind, bad):
    with pytest.raises(ValueError, match="must be"):
        kind(bad)
