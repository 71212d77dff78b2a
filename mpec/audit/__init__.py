"""Evaluate a solution afresh, and say whether it can be trusted."""
