import subprocess
import sys


def test_a_users_fit_of_independent_rows_loads_no_compiler():
    code = """
import sys, numpy as np, simest
model = simest.Model(lambda p, e: p["mu"] + e, {"mu": 0.0})
simest.SMM(np.random.default_rng(0).normal(size=5000), model, lambda y: y, seed=1).fit()
print("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "False\n"
