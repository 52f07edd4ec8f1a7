"""Inference for a model that misses its moments."""
