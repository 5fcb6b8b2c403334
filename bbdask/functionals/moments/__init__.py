"""Smooth functions of weighted means."""
