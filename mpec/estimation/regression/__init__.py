"""Regressions with fixed effects, instruments and clusters, on a table and with no model."""
