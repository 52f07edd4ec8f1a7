"""Stage 1, what is matched: observed statistics, the parameter space, the criterion, and evaluations."""
