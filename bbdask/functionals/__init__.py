"""What is estimated. NumPy and Numba only: nothing here knows of Dask or of a method."""
