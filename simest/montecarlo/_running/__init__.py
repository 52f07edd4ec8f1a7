"""Running an experiment: its tasks, the checks on it, and resuming from a checkpoint."""
