"""Figures, tables and the terminal."""
