"""Counterfactuals and their decompositions, for any model."""
