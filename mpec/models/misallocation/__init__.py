"""Li, Ma and Tang's model of firm-level frictions, trade and migration between cities."""

from mpec.models.misallocation.study import build

__all__ = ["build"]
