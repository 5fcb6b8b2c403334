"""Regressions with an effect for each level of some factors, which is not reported."""
