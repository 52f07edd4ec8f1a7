"""Stage 2, how noisy the statistics are: their covariance, and the weighting matrices."""
