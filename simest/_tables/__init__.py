"""The one writer of tables, as text, HTML, LaTeX and CSV."""
