"""Models with integer coordinates: intervals, the bound, rounding and branching."""
