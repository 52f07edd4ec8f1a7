"""The one door for users' data: frames, dates, formulas and labels."""
