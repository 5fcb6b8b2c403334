"""Posteriors side by side, in a table for a paper. `public` is the way in."""
