"""Passes over the rows: from raw columns to blocks, and from blocks to sums."""
