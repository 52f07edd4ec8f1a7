"""Exact and bootstrap tests in linear regressions and autoregressions."""
