"""Sources to tables, formulas to design matrices, and the shuffled store."""
