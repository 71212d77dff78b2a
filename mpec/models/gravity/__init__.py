"""Structural gravity, with its multilateral resistances as constraints."""

from mpec.models.gravity.model import build

__all__ = ["build"]
