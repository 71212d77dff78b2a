"""Ricardian trade among regions and sectors, with input-output links and migration."""

from mpec.models.trade.economy import Economy
from mpec.models.trade.layout import Markets
from mpec.models.trade.model import TradeModel
from mpec.models.trade.study import build

__all__ = ["Economy", "Markets", "TradeModel", "build"]
