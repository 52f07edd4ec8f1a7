"""The cells of a study: their arguments, labels and random streams."""
