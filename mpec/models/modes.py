"""The fits of the transport modes' costs, under the name that they were released with."""

from mpec.study.mode_fit import ModeFit, fit_national, fit_place_shares, value_shares

__all__ = ["ModeFit", "fit_national", "fit_place_shares", "value_shares"]
