"""Share a change out among its causes.

A *coalition* S is the causes at work, and v(S) the change that they make. One at a time gives a
cause v({i}) − v(∅), and leaves the rest to their interaction. Its Shapley value is the mean of
v(S ∪ {i}) − v(S) over every order in which the causes could come, so those add up to the whole.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from math import comb
from typing import TypeAlias

import pandas as pd

from mpec.errors import InputError, listing
from mpec.experiments.outcomes import Comparison

Coalition: TypeAlias = frozenset[str]
Weights: TypeAlias = Mapping[Coalition, float]

DIRECT, INTERACTION, TOTAL = "direct", "interaction", "total"
NONE: Coalition = frozenset()
# Shapley values of n causes take 2ⁿ equilibria.
MOST_SHAPLEY_CAUSES = 8


def check_causes(names: list[str], shapley: bool) -> None:
    """Refuse causes that lack names of their own, or that are too many."""
    reserved = [DIRECT, INTERACTION, TOTAL]
    if not names or len({*names, *reserved}) < len(names) + len(reserved):
        raise InputError(
            "A decomposition needs causes or channels, each with a name of its own other than "
            f"{listing(reserved)}."
        )
    if shapley and len(names) > MOST_SHAPLEY_CAUSES:
        raise InputError(
            f"Shapley values of {len(names)} causes need {2 ** len(names):,} equilibria. Group "
            f"them into {MOST_SHAPLEY_CAUSES} or fewer, or set shapley to false."
        )


def coalitions(causes: Sequence[str], shapley: bool) -> list[Coalition]:
    """Those that the methods need, from none of the causes to all."""
    sizes = range(len(causes) + 1) if shapley else dict.fromkeys([0, 1, len(causes)])
    return [frozenset(some) for size in sizes for some in combinations(causes, size)]


def parts(causes: Sequence[str], shapley: bool, has_direct: bool) -> dict[tuple[str, str], Weights]:
    """The weights of the coalitions whose sum is each part, by method and part."""
    everyone = frozenset(causes)
    direct: dict[str, Weights] = {DIRECT: {NONE: 1}} if has_direct else {}
    alone: dict[str, Weights] = {cause: {frozenset([cause]): 1, NONE: -1} for cause in causes}
    rest = Counter({everyone: 1, NONE: len(causes) - 1})
    rest.subtract(frozenset([cause]) for cause in causes)
    methods = {"one at a time": direct | alone | {INTERACTION: rest}}
    if shapley:
        methods["shapley"] = direct | {cause: _shapley(cause, causes) for cause in causes}
    return {
        (method, part): weights
        for method, shares in methods.items()
        for part, weights in (shares | {TOTAL: {everyone: 1}}).items()
    }


def tables(
    found: Mapping[Coalition, Comparison], shares: Mapping[tuple[str, str], Weights]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The parts of the totals, and those of the outcomes by place."""
    outcomes, frames = found[NONE].outcomes, []
    keys = pd.DataFrame(outcomes.keys, columns=["name", "id"])
    for (method, part), weights in shares.items():
        table = _combined(found, weights).table()
        columns = {"pct": "pct", "pct_lower": "lower", "pct_upper": "upper", "change": "change"}
        table = table[[name for name in columns if name in table]].rename(columns=columns)
        frames.append(keys.assign(method=method, part=part).join(table))
    whole = pd.concat(frames).sort_index(kind="stable")
    totals = whole[whole["id"].isna()].drop(columns="id").set_index(["name", "method", "part"])
    places = whole[whole["id"].notna()].set_index(["id", "name", "method", "part"])
    return totals, outcomes.layout.describing(places)


def _shapley(cause: str, causes: Sequence[str]) -> Weights:
    weights: dict[Coalition, float] = {}
    for others in coalitions([each for each in causes if each != cause], shapley=True):
        chance = 1 / (len(causes) * comb(len(causes) - 1, len(others)))
        weights |= {others | {cause}: chance, others: -chance}
    return weights


def _combined(found: Mapping[Coalition, Comparison], weights: Weights) -> Comparison:
    numbers = sum((w * found[key].numbers for key, w in weights.items()), 0 * found[NONE].numbers)
    varied = [w * each for key, w in weights.items() if (each := found[key].variation) is not None]
    variation = sum(varied[1:], varied[0]) if len(varied) == len(weights) else None
    return replace(found[NONE], numbers=numbers, variation=variation)
