"""Estimate each transport mode's variable and fixed cost from the modes' shares of trade."""

from mpec.models.modes.national import fit_national
from mpec.models.modes.places import fit_place_shares, value_shares
from mpec.models.modes.result import ModeFit

__all__ = ["ModeFit", "fit_national", "fit_place_shares", "value_shares"]
