"""The files of a store and of an out-of-core shuffle."""
