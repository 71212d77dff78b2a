"""Readers of the entries of a run's `[options]` that are among some names, or in a range."""

import math
from collections.abc import Collection
from typing import Any

from mpec.errors import InputError, suggestion
from mpec.study.inputs import Inputs

__all__ = ["id_among", "one_of", "some_of", "within"]


def one_of(
    inputs: Inputs, name: str, choices: Collection[str], *, formerly: str | None = None
) -> str:
    """The option `name` of `inputs`, which must be among `choices`. The first is the default.

    `formerly` is as for `Inputs.option`.
    """
    return _checked(name, inputs.option(name, next(iter(choices)), formerly=formerly), choices)


def id_among(inputs: Inputs, name: str, ids: Collection[str], default: str) -> str:
    """The option `name` of `inputs`, or else `default`: one of `ids`. A 5 stands for the id "5"."""
    chosen = default if (given := inputs.option(name, None)) is None else str(given)
    if chosen not in ids:
        hint = suggestion(chosen, ids)
        raise InputError(f"options.{name} is '{chosen}', which the data lack. {hint}")
    return chosen


def some_of(inputs: Inputs, name: str, choices: Collection[str]) -> list[str]:
    """The option `name` of `inputs`, which lists some of `choices`. By default it has them all."""
    if not (values := inputs.option(name, list(choices))):
        raise InputError(f"options.{name} is empty. {suggestion('', choices)}")
    return [_checked(name, value, choices) for value in values]


def within(
    inputs: Inputs,
    name: str,
    default: Any,
    low: float,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> Any:
    """The option `name` of `inputs`, or else `default`.

    It must be below `high` and above `low`, or equal to that if `closed`.
    """
    value = inputs.option(name, default)
    if not (low < value < high or (closed and value == low)):
        start, end = ("from", "to") if closed else ("above", "and")
        upper = f" {end} below {high:g}" if high < math.inf else ""
        limits = f"{start} {low:g}{upper}" if low > -math.inf else f"below {high:g}"
        raise InputError(f"options.{name} is {value:g}. Give a number {limits}.")
    return value


def _checked(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise InputError(f"options.{name} cannot be '{value}'. {suggestion(value, choices)}")
    return value
