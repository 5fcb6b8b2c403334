"""Random subsets: which rows they hold, their fits, and what they give together."""
