"""Ma and Tang's model of trade, firm entry and migration between cities."""

from mpec.models.cities.economy import Economy, World
from mpec.models.cities.model import build, outcomes

__all__ = ["Economy", "World", "build", "outcomes"]
