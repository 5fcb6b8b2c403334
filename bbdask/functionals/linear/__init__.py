"""Least squares, in one stage and in two."""
