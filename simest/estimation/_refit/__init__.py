"""Stage 5, what simulates again: the bootstrap, Monte Carlo tests, profiles and studies."""
