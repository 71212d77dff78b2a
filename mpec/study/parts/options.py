"""Entries of a run's `[options]` that are among a few words, or between two numbers."""

import math
from collections.abc import Collection
from typing import Any

from mpec.errors import InputError, suggestion
from mpec.study.inputs import Inputs


def one_of(inputs: Inputs, name: str, choices: Collection[str]) -> str:
    """The first choice is the default."""
    return _checked(name, inputs.option(name, next(iter(choices))), choices)


def some_of(inputs: Inputs, name: str, choices: Collection[str]) -> list[str]:
    """All of them by default."""
    if not (values := inputs.option(name, list(choices))):
        raise InputError(f"options.{name} is empty. {suggestion('', choices)}")
    return [_checked(name, value, choices) for value in values]


def within(inputs: Inputs, name: str, default: Any, low: float, high: float = math.inf) -> Any:
    """A number of the default's kind, strictly between two others."""
    if not low < (value := inputs.option(name, default)) < high:
        upper = f" and below {high:g}" if high < math.inf else ""
        raise InputError(f"options.{name} is {value:g}. Give a number above {low:g}{upper}.")
    return value


def _checked(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise InputError(f"options.{name} cannot be '{value}'. {suggestion(value, choices)}")
    return value
