"""Finite differences: narrow ones for smooth moments, wide ones across jumps, and those that begin a search."""
