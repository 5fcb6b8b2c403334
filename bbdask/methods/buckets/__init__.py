"""A table as `bucketed` sees it: sums in random buckets, and a few heavy rows kept whole."""
