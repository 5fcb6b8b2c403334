"""Running tasks on Dask: deadlines, progress, checkpoints, clusters. No statistics."""
