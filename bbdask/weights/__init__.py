"""Random weights as pure functions of (seed, unit, draw)."""
