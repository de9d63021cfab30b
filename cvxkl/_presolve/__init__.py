"""Reductions that make a model smaller or better conditioned, each with its inverse."""
