"""Smooth integration for Pyomo models: rules of nodes and weights, and the normal distribution."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo

from mpec.algebra.symbols import erfc
from mpec.arrays import Floats


def even_nodes(step: float, low: float, high: float) -> tuple[Floats, Floats]:
    """Nodes and weights for the mean of a function of a standard normal, however steep it is.

    This is the trapezoid rule. On a step shaped like Φ(z / width), its error is of the order
    exp(−2 (π width / step)²).
    """
    nodes = np.arange(low, high + step / 2, step)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def legendre_nodes(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights, for the integral of a smooth function from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def normal_pdf(x: Any) -> Any:
    """φ as a Pyomo expression."""
    return pyo.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def normal_cdf(x: Any) -> Any:
    """Φ as a Pyomo expression, exact far into the lower tail."""
    return erfc(x * -math.sqrt(0.5)) / 2


def smooth_max(a: Any, b: Any, width: float) -> Any:
    """A smooth maximum: too large by width / 2 where a and b meet, and by less elsewhere."""
    return (a + b + pyo.sqrt((a - b) ** 2 + width**2)) / 2
