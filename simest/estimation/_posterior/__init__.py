"""The quasi-posterior of a fit, sampled on an emulator of the moments."""
