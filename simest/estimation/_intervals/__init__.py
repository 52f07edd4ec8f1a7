"""Intervals from the profiled criterion, on an emulator of the region that the data allow."""
