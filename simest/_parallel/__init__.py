"""Replications and the workers that run them."""
