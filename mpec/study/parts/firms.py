"""Tables of firms: reading, trimming, and the wedges of Hsieh and Klenow (2009).

A firm with a Cobb-Douglas technology and a demand elasticity σ keeps 1 − τY of its revenue R, and
pays 1 + τf for each unit that it spends on the factor f. Only ratios of wedges can be seen, so one
factor, the base, is taken to have none. With E for spending and s for the technology's exponents,

    1 + τf = (sf / sbase) × (Ebase / Ef),        1 − τY = σ / (σ − 1) × Ebase / (sbase × R).
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from mpec.errors import InputError
from mpec.study.inputs import Inputs

Share: TypeAlias = float | pd.Series


def read_firms(
    inputs: Inputs,
    name: str,
    *,
    text: Sequence[str] = (),
    positive: Sequence[str] = (),
    finite: Sequence[str] = (),
    sums: Mapping[str, Sequence[str]] | None = None,
    only: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """The usable rows of the table `name`, by line. Each other is counted under its first fault.

    Args:
        text: Columns of labels, which must not be empty.
        positive: Columns of numbers that must be above zero.
        finite: Columns of numbers of any sign.
        sums: For any of those numbers, the columns that add up to it. A part may be zero, but a
            missing or negative part drops the row.
        only: The value, or list of values, that a column must have, such as a year.
    """
    sums, only, wanted = sums or {}, only or {}, [*positive, *finite]
    for total, summed in sums.items():
        if total not in wanted or isinstance(summed, str) or not summed:
            raise InputError(
                f"The sum '{total}' of the table {name} is {summed!r}. Give a list of columns, "
                f"for any of: {', '.join(wanted)}."
            )
    parts = {column: list(sums.get(column, [column])) for column in wanted}
    numbers = list(dict.fromkeys(part for each in parts.values() for part in each))
    labels = inputs.table(name, text=[*text, *only], numbers=(), may_be_empty=True)
    rows = inputs.table(name, numbers=numbers, may_be_empty=True)
    for column in numbers:
        inputs.require(name, ~np.isinf(rows[column]), column, "it is {}, but must be finite")

    def without(unwanted: pd.Series, reason: str) -> pd.DataFrame:
        return inputs.drop(name, rows, unwanted[rows.index], reason)

    for column, given in only.items():
        values = [str(value) for value in (given if isinstance(given, list) else [given])]
        rows = without(~labels[column].isin(values), f"their {column} is not {' or '.join(values)}")
    for column in text:
        rows = without(labels[column].isna(), f"they have no {column}")
    for column, each in parts.items():
        for part in each:
            rows = without(rows[part].isna(), f"they have no {part}")
            if column in positive and column in sums:
                rows = without(rows[part] < 0, f"their {part} is negative")
        if column in positive:
            rows = without(rows[each].sum(axis=1) <= 0, f"their {column} is not positive")
    found = {column: labels[column][rows.index] for column in text}
    return pd.DataFrame(found | {column: rows[each].sum(axis=1) for column, each in parts.items()})


def by_amounts(firms: pd.DataFrame) -> pd.DataFrame:
    """The firms sorted by their numbers, so that redraws do not depend on a file's order."""
    numbers = list(firms.select_dtypes("number"))
    return firms.sort_values([*numbers, *firms.columns.difference(numbers)])


def in_tails(values: pd.Series, groups: pd.Series, share: float) -> pd.Series:
    """Whether a row is among the lowest or the highest `share` of its group. Ties stay in."""
    if not 0 <= share < 0.5:
        raise InputError(f"The share to trim from each tail is {share}. Give one from 0 to 0.5.")
    grouped = values.groupby(groups)
    # A sliver is added because 0.29 × 100 falls short of 29 in floating point.
    cut = np.floor(share * grouped.transform("size") + 1e-9)
    from_below, from_above = (grouped.rank(method="max", ascending=up) for up in (True, False))
    return (from_below <= cut) | (from_above <= cut)


def trim_tails(
    inputs: Inputs, name: str, rows: pd.DataFrame, columns: Iterable[str], within: str, share: float
) -> pd.DataFrame:
    """The `rows` that are in neither tail of any column in their group, before any is dropped."""
    tails = {column: in_tails(rows[column], rows[within], share) for column in columns}
    for column, extreme in tails.items():
        reason = f"their {column} is in the top or bottom {100 * share:g}% of their {within}"
        rows = inputs.drop(name, rows, extreme[rows.index], reason)
    return rows


def drop_small_groups(
    inputs: Inputs, name: str, rows: pd.DataFrame, within: str, fewest: int
) -> pd.DataFrame:
    """The `rows` whose group has at least `fewest`, enough to estimate from."""
    sizes = rows.groupby(within)[within].transform("size")
    return inputs.drop(name, rows, sizes < fewest, f"their {within} has fewer than {fewest} firms")


def factor_wedge(
    spending: pd.Series, share: Share, *, base: pd.Series, base_share: Share
) -> pd.Series:
    """1 + τ on labour, capital or land, from the spending on it and on the `base` factor."""
    return share / base_share * base / spending


def output_wedge(
    revenue: pd.Series, elasticity: float, *, base: pd.Series, base_share: Share
) -> pd.Series:
    """1 − τY, the share of its revenue that a firm acts as if it kept."""
    return elasticity / (elasticity - 1) * base / (base_share * revenue)
