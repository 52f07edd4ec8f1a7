"""What small samples need: the signs that formulas will not do, replications of the fit, and the law of J."""
