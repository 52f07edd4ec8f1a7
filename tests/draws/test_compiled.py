import subprocess
import sys

import numpy as np

import simest
from simest.draws import _kernels


def test_compiled_draws_are_numpys_and_leave_the_generator_in_the_same_state():
    ours, numpys = np.random.default_rng(3), np.random.default_rng(3)
    np.testing.assert_array_equal(simest.Normal()._random(ours, (4, 250_000)), numpys.standard_normal((4, 250_000)))
    assert ours.random() == numpys.random()


def test_numpy_draws_where_the_two_disagree(monkeypatch):
    monkeypatch.setattr(_kernels, "agrees_with_numpy", lambda: False)
    monkeypatch.setattr(_kernels, "fill_normal", None)
    drawn = simest.Normal()._random(np.random.default_rng(3), (50_000,))
    np.testing.assert_array_equal(drawn, np.random.default_rng(3).standard_normal(50_000))


def test_a_users_fit_of_independent_rows_loads_no_compiler():
    code = """
import sys, numpy as np, simest
model = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0})
simest.SMM(np.random.default_rng(0).normal(size=5000), model, lambda y: y, seed=1).fit()
print("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "False\n"
