"""The replications of a study, in memory and on disk."""
