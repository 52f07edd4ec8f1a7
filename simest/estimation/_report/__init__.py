"""Stage 6, what needs only the numbers of a fit: its record, storage, tests, summary and plots."""
