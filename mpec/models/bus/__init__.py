"""Rust's model of bus engine replacement."""

from mpec.models.bus.model import build

__all__ = ["build"]
