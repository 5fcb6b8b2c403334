"""The checks of a run. Each gives a `Check`, whose name a warning can be traced by."""
