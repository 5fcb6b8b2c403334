"""A regular package, so that worker processes import it and not a dependency's stray `tests`."""
