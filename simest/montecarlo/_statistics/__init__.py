"""Statistics of draws and their Monte Carlo errors. Nothing here knows of designs or studies."""
