"""What every method does first: check the options, count the rows, fix the formula."""
