"""CSV, TSV, Excel and Stata files as a stream of Arrow batches. `opening` is the way in."""
