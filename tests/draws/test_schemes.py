"""The contract that every draw scheme passes."""

import numpy as np
import pytest
from scipy import stats

import simest
from simest._data.prepare import prepare
from simest.draws import AlternateSigns, Antithetic, Halton, Normal, PseudoRandom, RotatePairs, Scheme, Sobol, Uniform
from simest.draws.layout import Layout
from simest.draws.schemes import resolve_scheme
from simest.draws.seeding import Stream, generator


class Stratified(Scheme):
    def points(self, rng, n_sim, n_rows, dimension):
        strata = rng.permuted(np.broadcast_to(np.arange(n_rows)[:, None], (n_sim, n_rows, dimension)), axis=1)
        return (strata + rng.random(strata.shape)) / n_rows


NAMES = ["pseudo", "sobol", "halton", "antithetic", "alternating", "rotation", "reversal", "permutation"]
OBJECTS = [Sobol("shift"), Sobol(None), Halton("shift"), Halton(None), Antithetic(AlternateSigns(3)), Stratified()]


@pytest.fixture(params=[*map(resolve_scheme, NAMES), *OBJECTS], ids=str)
def scheme(request):
    return request.param


def test_points_are_uniform_and_repeatable(scheme):
    points = scheme.points(np.random.default_rng(0), 2, 777, 3)
    assert points.shape == (2, 777, 3)
    assert 0 < points.min() <= points.max() < 1
    assert stats.kstest(points, "uniform", axis=1).pvalue.min() > 1e-4
    np.testing.assert_array_equal(points, scheme.points(np.random.default_rng(0), 2, 777, 3))


def test_shocks_have_their_shapes_and_are_shared_within_groups(scheme):
    groups = np.random.default_rng(0).integers(60, size=300)
    layout = Layout({"a": Normal(), "b": Normal(2), "g": Normal(per="group")}, prepare(np.zeros(300), groups=groups))
    shocks = layout.draw(scheme, np.random.default_rng(1), 2)
    assert [a.shape for a in shocks.values()] == [(2, 300), (2, 300, 2), (2, 300)]
    assert (
        len(np.unique(shocks["g"][1])) == len(np.unique(groups)) == len(set(zip(groups, shocks["g"][1], strict=True)))
    )
    assert abs(np.corrcoef(shocks["a"][1], shocks["b"][1, :, 0])[0, 1]) < 4 / np.sqrt(300)


def test_reported_noise_is_the_spread_over_seeds(scheme, y, normal):
    moments = lambda y: np.column_stack([y, y * y])  # noqa: E731
    random = scheme.randomized()
    fits = [simest.SMM(y, normal, moments, n_sim=2, draws=random, seed=seed).fit() for seed in range(40)]
    spread = np.std([fit.params for fit in fits], axis=0)
    reported = np.sqrt(np.mean([fit.bse**2 * fit.simulation_share for fit in fits], axis=0))
    # An SD from 40 draws has a relative error of 11% if they are normal, and about twice that for scrambles.
    np.testing.assert_allclose(spread, reported, rtol=0.4 if scheme.independent_rows else 0.7, atol=1e-6)


@pytest.mark.parametrize("order", ["sorted", "alternating", "random"])
def test_sobol_balances_products_with_covariates_in_any_row_order(order):
    x = np.random.default_rng(0).standard_normal(1000)
    x = {"sorted": np.sort(x), "alternating": np.arange(1000) % 2 * 2.0 - 1, "random": x}[order]
    shocks = Layout(Normal(), prepare(np.zeros(1000), x)).draw(Sobol(), np.random.default_rng(1), 200)
    assert 1000 * np.mean((shocks @ x / 1000) ** 2) < 0.1


def test_a_transform_that_changes_the_distribution_is_refused(y, powers):
    model = simest.Model(lambda p, u: p["a"] * u, {"a": 1.0}, shocks=Uniform())
    with pytest.raises(ValueError, match="distribution"):
        simest.SMM(y, model, powers, draws=Antithetic(RotatePairs(0.3)))
    pair = Layout(Uniform(), prepare(y)).draw(Antithetic(), np.random.default_rng(0), 2)
    np.testing.assert_allclose(pair.sum(axis=0), 1)


def test_streams_differ_from_the_users_own():
    theirs = [np.random.default_rng(1), *np.random.default_rng(1).spawn(20)]
    assert not {rng.random() for rng in theirs} & {generator(1, stream).random() for stream in Stream}
    assert generator(1, Stream.FIT).random() == generator(1, Stream.FIT).random()


def test_names_stand_for_schemes():
    assert resolve_scheme("pseudo") == PseudoRandom()
    assert resolve_scheme(AlternateSigns(2)) == Antithetic(AlternateSigns(2))
    with pytest.raises(ValueError, match="'sobol'"):
        resolve_scheme("Sobel")
