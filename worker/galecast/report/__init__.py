"""HTML and CSV for people."""
