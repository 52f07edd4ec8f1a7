"""Replications of a fit. Each pairs a sampler of new moments with a refit."""
