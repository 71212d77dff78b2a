"""Pyomo expressions to array kernels with exact derivatives. Knows no economics.

`lower` turns constraints and expressions into a `Kernel`, and `Kernel.at` evaluates it.
"""

from mpec.algebra.kernel import Evaluation, Kernel
from mpec.algebra.lowering import Lowered, evaluate, lower
from mpec.algebra.templates import Array, Formula, templates

__all__ = ["Array", "Evaluation", "Formula", "Kernel", "Lowered", "evaluate", "lower", "templates"]
