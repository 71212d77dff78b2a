"""Misallocation in the land market, after Fei (2020): wedges, sorting into cities, and welfare."""

from mpec.models.land.model import build

__all__ = ["build"]
