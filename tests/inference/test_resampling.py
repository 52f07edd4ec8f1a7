import numpy as np
import pytest
from scipy.signal import lfilter

from simest.inference import IID, CircularBlock, Cluster, MovingBlock, Scheme, StationaryBlock
from simest.inference.resampling import resolve_scheme

GROUPS = np.array([2, 0, 1, 2, 3, 0, 2, 4, 4, 2, 0, 4])
SCHEMES = [IID(), Cluster(), MovingBlock(3), CircularBlock(3), StationaryBlock(3)]


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_contract(scheme):
    assert type(resolve_scheme(scheme.name)) is type(scheme)
    assert resolve_scheme(scheme) is scheme
    assert scheme.tuned(np.arange(12.0)[:, None]) == scheme
    rows, groups = scheme.draw(np.random.default_rng(1), 12, GROUPS)
    assert set(rows) <= set(range(12))
    assert (groups is None and len(rows) == 12) or scheme.name == "cluster"
    for limit in (3, 100):
        parts = scheme.jackknife(12, GROUPS, limit)
        assert 2 <= len(parts) <= limit
        assert sorted(np.concatenate(parts)) == list(range(12))


@pytest.mark.parametrize("scheme", [s for s in SCHEMES if s.name != "moving"], ids=str)
def test_every_row_is_drawn_once_on_average(scheme):
    rng = np.random.default_rng(2)
    counts = np.array([np.bincount(scheme.draw(rng, 12, GROUPS)[0], minlength=12) for _ in range(2000)])
    np.testing.assert_allclose(counts.mean(axis=0), 1, atol=4 / np.sqrt(2000))


def test_clusters_stay_whole_and_in_order():
    clusters = [np.flatnonzero(code == GROUPS).tolist() for code in range(5)]
    rng = np.random.default_rng(3)
    for _ in range(20):
        rows, groups = Cluster().draw(rng, 12, GROUPS)
        assert all(rows[groups == code].tolist() in clusters for code in range(5))
    assert sum(len(set(GROUPS[part])) for part in Cluster().jackknife(12, GROUPS, limit=2)) == 5


def test_blocks_are_consecutive():
    rng = np.random.default_rng(4)
    moving = np.concatenate([MovingBlock(4).draw(rng, 12)[0] for _ in range(100)]).reshape(-1, 4)
    assert np.all(np.diff(moving) == 1)
    assert set(moving[:, 0]) == set(range(9))
    assert np.all(np.diff(CircularBlock(4).draw(rng, 400)[0].reshape(-1, 4)) % 400 == 1)
    breaks = np.diff(StationaryBlock(5).draw(rng, 20_000)[0]) % 20_000 != 1
    assert breaks.mean() == pytest.approx(0.2, abs=4 * np.sqrt(0.16 / 20_000))


@pytest.mark.parametrize(("scheme", "constant"), [(StationaryBlock(), 2), (CircularBlock(), 4 / 3)])
def test_automatic_length_of_an_ar1_is_near_its_closed_form(scheme, constant):
    nobs, rho = 20_000, 0.6
    series = lfilter([1], [1, -rho], np.random.default_rng(5).standard_normal((10, nobs)))
    lengths = [scheme.tuned(row[:, None]).length for row in series]
    optimal = (2 * (2 * rho / (1 - rho**2)) ** 2 * nobs / constant) ** (1 / 3)
    # One row of slack for rounding up.
    assert np.mean(lengths) == pytest.approx(optimal, abs=1 + 4 * np.std(lengths) / np.sqrt(10))


def test_automatic_length_ignores_scale_and_constant_columns():
    series = lfilter([1], [1, -0.7], np.random.default_rng(6).standard_normal(300))
    tuned = MovingBlock().tuned(series)
    assert MovingBlock().tuned(np.column_stack([1e-6 * series, np.ones(300)])) == tuned
    assert str(tuned) == f"moving blocks of length {tuned.length}"
    assert MovingBlock().tuned(np.ones((50, 1))).length == 1


class Outside(Scheme):
    def sample(self, rng, nobs):
        return np.array([nobs])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rng: resolve_scheme("block"), "'moving'"),
        (lambda rng: MovingBlock(2.5), "whole number"),
        (lambda rng: StationaryBlock(0.5), "at least 1"),
        (lambda rng: MovingBlock().draw(rng, 10), "not set"),
        (lambda rng: CircularBlock(10).tuned(np.arange(10)), "less than the number of rows"),
        (lambda rng: Cluster().draw(rng, 10, None), "needs groups"),
        (lambda rng: Cluster().draw(rng, 3, np.zeros(3, int)), "two groups"),
        (lambda rng: Outside().draw(rng, 3), "from 0 to 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.random.default_rng(7))
