"""Every solution and evaluation of an estimator, and the log."""
