"""Figures, table files and the HTML page. Nothing is computed here."""
