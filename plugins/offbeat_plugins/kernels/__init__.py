"""Compiled inner loops, as functions of plain arrays. Callers check the shapes."""
