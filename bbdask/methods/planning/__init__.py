"""Forecasts of time and memory, from short trial runs."""
