"""Stage 3, the minimum: derivatives, local searches, many starts and outside optimisers."""
