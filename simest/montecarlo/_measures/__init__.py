"""From a request for measures to figures with their Monte Carlo errors."""
