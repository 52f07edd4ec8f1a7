"""Stage 4, the fit: the stages in order, adjustments, the sandwich, checks and their warnings."""
