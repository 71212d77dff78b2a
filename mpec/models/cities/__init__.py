"""Ma and Tang's model of trade, firm entry and migration between cities."""

from mpec.models.cities.economy import Economy, World
from mpec.models.cities.model import outcomes
from mpec.models.cities.study import build

__all__ = ["Economy", "World", "build", "outcomes"]
