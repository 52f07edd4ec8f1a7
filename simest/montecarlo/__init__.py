"""Monte Carlo studies."""

from simest.montecarlo.study import Study, StudyResults

__all__ = ["Study", "StudyResults"]
