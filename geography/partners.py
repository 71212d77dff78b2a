"""Weigh sea distances by trade with each partner (Ma and Tang, section 3.1.2)."""

import math

import pandas as pd

from geography.errors import MapError, listed


def by_partner(distances: pd.DataFrame, partners: pd.DataFrame) -> pd.DataFrame:
    """`distances` with a column for each partner: the plain mean over that partner's ports."""
    owners = _owners(partners)
    _check_same(distances.columns, partners.index, "row among the partners")
    return _checked(distances).T.groupby(owners, sort=False).mean().T


def partner_trade(partners: pd.DataFrame) -> pd.Series:
    """Each partner's trade, from a `trade` column that repeats it on each of its ports' rows."""
    if "trade" not in partners.columns:
        raise MapError("The partners have no column 'trade'. Give each one's trade, in any unit.")
    trade = _amounts(partners["trade"], "The trade of").groupby(_owners(partners), sort=False)
    if (differs := trade.nunique() > 1).any():
        raise MapError(
            f"The ports of {listed(differs.index[differs])} differ in trade. "
            "Repeat the partner's whole trade on each of its rows."
        )
    return trade.first()


def trade_weighted(distances: pd.DataFrame, trade: pd.Series) -> pd.Series:
    """Each row's mean distance, Σₖ Λₖ rᵢₖ / Σₖ Λₖ, where the columns and `trade` are by partner."""
    _check_same(distances.columns, trade.index, "trade")
    weights = _amounts(trade, "The trade of")
    if weights.sum() == 0:
        raise MapError("No partner has any trade. Give at least one a positive amount.")
    return _checked(distances) @ (weights / weights.sum())


def _owners(partners: pd.DataFrame) -> pd.Series:
    """Without a `partner` column, each port is a partner of its own."""
    check_unique(partners.index)
    owners = partners.get("partner", partners.index.to_series())
    if owners.isna().any():
        raise MapError(f"No partner is given for {listed(owners.index[owners.isna()])}. Name one.")
    return owners


def _checked(distances: pd.DataFrame) -> pd.DataFrame:
    check_unique(distances.index)
    return distances.apply(lambda column: _amounts(column, f"The distance to {column.name} from"))


def _amounts(values: pd.Series, subject: str) -> pd.Series:
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    if (bad := ~numbers.between(0, math.inf, inclusive="left")).any():
        raise MapError(
            f"{subject} {listed(values.index[bad])} is missing, negative or infinite. "
            "Give a number, or leave the partner out."
        )
    return numbers


def _check_same(columns: pd.Index, others: pd.Index, other_name: str) -> None:
    check_unique(columns)
    check_unique(others)
    for have, want, name in (columns, others, other_name), (others, columns, "column of distances"):
        if len(absent := have.difference(want, sort=False)):
            raise MapError(f"There is no {name} for {listed(absent)}. Add it, or drop the id.")


def check_unique(ids: pd.Index) -> None:
    if ids.has_duplicates:
        raise MapError(f"{listed(ids[ids.duplicated()])} is listed twice. Give each its own id.")
