"""Pyomo expressions to array kernels with exact derivatives. Knows no economics.

`lower` turns constraints and expressions into a `Kernel`, and `Kernel.at` evaluates it. On the way:

1. `templates.py` keeps a rule as one formula for its family, by `tracing.py` and `interpreter.py`.
2. `builder.py` turns templates and ordinary expressions into a graph, in which every Param and Var
   is an input.
3. `selection.py` specialises that graph to a choice of variables and values.
4. `verification.py` compares the result with Pyomo's own arithmetic, in `evaluator.py`.
5. `kernel.py` evaluates it as a `circuit.py`, and differentiates it by `chain.py`.
   `separation.py` makes long sums quick, and `vanishing.py` removes terms that have a zero weight.

`complementarity.py` reads a pair as rows, and `logarithms.py` gives a solver rows in logarithms.
"""

from mpec.algebra.kernel import Evaluation, Kernel
from mpec.algebra.lowering import Lowered, evaluate, lower
from mpec.algebra.templates import Array, Formula, templates

__all__ = ["Array", "Evaluation", "Formula", "Kernel", "Lowered", "evaluate", "lower", "templates"]
