"""Regressions with fixed effects, instruments and clusters, through pyfixest."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpec.errors import InputError, listing


@dataclass(frozen=True)
class Regression:
    """A fitted regression.

    Attributes:
        table: By term: `estimate`, `std_error`, `p_value`, and the 95% interval `low`, `high`.
        residuals: Of the rows that were used, under their own index.
        dropped: How many rows were left out, by reason.
        notes: Sentences on those rows, and on terms left out as collinear.
        first_stage_f: With instruments, their F statistic under the regression's own errors.
        fit: pyfixest's own result.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame = field(repr=False)
    residuals: pd.Series = field(repr=False)
    r_squared: float
    dropped: dict[str, int]
    notes: tuple[str, ...]
    first_stage_f: float | None
    fit: Any = field(repr=False)

    @property
    def observations(self) -> int:
        return len(self.residuals)

    def __getitem__(self, term: str) -> float:
        return float(self.table["estimate"][term])


def regress(
    formula: str,
    table: pd.DataFrame,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    poisson: bool = False,
) -> Regression:
    """Least squares, two-stage least squares or PPML, with robust or clustered errors.

    Args:
        formula: As `y ~ x | effects`, or `y ~ x | effects | endogenous ~ instrument`. It is run as
            code, so build it from your own names and never from the text of a file.
        cluster: A column, or two as `"a + b"`.
        weights: A column of analytic weights.
    """
    words = set(re.findall(r"\w+", f"{formula} {cluster or ''} {weights or ''}"))
    used = table[[name for name in table.columns if name in words]]
    complete = used.replace([np.inf, -np.inf], np.nan).notna().all(axis=1).to_numpy()
    rows = used[complete].reset_index(drop=True)
    if rows.empty:
        raise InputError(f"No row has every value that the regression {formula} needs.")
    options: dict[str, Any] = {"iwls_tol": 1e-11} if poisson else {}
    options |= {"vcov": {"CRV1": cluster} if cluster else "hetero", "weights": weights}
    try:
        with warnings.catch_warnings(), _root_logger_kept():
            warnings.simplefilter("ignore")  # What they say is counted below.
            import pyfixest  # It takes seconds to load.

            fit: Any = (pyfixest.fepois if poisson else pyfixest.feols)(formula, rows, **options)
            found = fit.tidy()
    except (ValueError, ZeroDivisionError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"The regression {formula} cannot be fitted to these {len(rows):,} rows: "
            f"{' '.join(str(error).split()).rstrip('.')}. Give it more rows, or fewer terms."
        ) from None

    labels = table.index[complete][fit._data.index]
    counts = {
        "a value is missing or infinite": len(table) - len(rows),
        "a fixed effect fits it exactly, or a term is undefined": len(rows) - len(labels),
    }
    dropped = {reason: count for reason, count in counts.items() if count}
    notes = [f"Left out {count:,} of the rows: {reason}." for reason, count in dropped.items()]
    if collinear := list(fit._collin_vars or ()):
        notes.append(f"Left out {listing(collinear)}, as collinear with the other terms.")
    columns = {"Estimate": "estimate", "Std. Error": "std_error", "Pr(>|t|)": "p_value"}
    columns |= {"2.5%": "low", "97.5%": "high"}
    found = found[list(columns)].rename(columns=columns).rename_axis("term")
    return Regression(
        found,
        pd.DataFrame(fit._vcov, found.index, found.index),
        pd.Series(fit.resid(), labels),
        float(getattr(fit, "_r2", np.nan)),
        dropped,
        tuple(notes),
        float(fit._f_stat_1st_stage) if fit._is_iv else None,
        fit,
    )


@contextmanager
def _root_logger_kept() -> Iterator[None]:
    """As it loads, pyfixest makes every library's log print, unless the root has a handler."""
    root, handler = logging.getLogger(), logging.NullHandler()
    root.addHandler(handler)
    try:
        yield
    finally:
        root.removeHandler(handler)
