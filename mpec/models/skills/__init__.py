"""The skill-mix model of Cheng, Morrow and Tacharoen (2012): local labour markets and costs."""

from mpec.models.skills.study import build

__all__ = ["build"]
