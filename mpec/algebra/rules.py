"""Lower a rule over many keys as one family, although Pyomo templates only constraints."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo

from mpec.algebra.kernel import Kernel
from mpec.algebra.lowering import evaluated, lower
from mpec.algebra.templates import templates
from mpec.arrays import Floats


@contextmanager
def as_rows(
    name: str, model: Any, rule: Callable[..., Any], keys: list[Any]
) -> Iterator[list[Any]]:
    """Constraints, outside `model`, whose rows have the value `rule(model, *key)` at each key."""
    scratch = pyo.ConcreteModel()
    scratch.cells = pyo.Set(initialize=keys)
    # With a variable in it, Pyomo keeps the rule on the left side whatever else it holds.
    scratch.zero = pyo.Var(initialize=0)
    rows = pyo.Constraint(scratch.cells, rule=lambda s, *key: rule(model, *key) + s.zero == 0)
    # Pyomo would log the error of a rule as well as raise it.
    logger = logging.getLogger("pyomo.core")
    logger.addFilter(_is_not_error)
    try:
        with templates():
            scratch.add_component(f"{name} table", rows)
        yield list(rows.values())
    finally:
        logger.removeFilter(_is_not_error)


def rule_kernel(
    model: Any, rule: Callable[..., Any], keys: list[Any], variables: Sequence[Any]
) -> Kernel:
    """`rule(model, *key)` at each key, as a function of `variables`. Others keep their values."""
    with as_rows(rule.__name__, model, rule, keys) as rows:
        return lower(variables, rows).kernel


def rule_values(model: Any, rule: Callable[..., Any], keys: list[Any]) -> Floats:
    """`rule(model, *key)` at each key, at the present values."""
    with as_rows(rule.__name__, model, rule, keys) as rows:
        return evaluated(rows)[1]


def _is_not_error(record: logging.LogRecord) -> bool:
    return record.levelno < logging.ERROR
