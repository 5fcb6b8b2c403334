"""Dask clusters on SLURM."""
