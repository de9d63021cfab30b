"""A problem as a desk reads it: its weights, books, budgets and holdings, and their names."""
