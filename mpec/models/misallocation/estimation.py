"""Estimate each place's frictions from its firms, by moments with bootstrapped optimal weights."""

import logging
import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

import mpec
from mpec.errors import listing
from mpec.models.misallocation.distribution import Frictions
from mpec.models.misallocation.moments import WEDGES, sample_moments
from mpec.models.misallocation.selection import frictions_of, guess_unknowns, selection_model

log = logging.getLogger(__name__)

# Of the quadrature. A place goes on to the next only if it has no estimate with the last.
STEPS = (0.1, 0.025, 0.00625)
# The column that tells which rows are years of one firm, and are redrawn together.
FIRM = "firm"


@dataclass(frozen=True)
class Method:
    """`draws` of the bootstrap give the weights. `with_means` is the variant of appendix D.2."""

    substitution: float = 6.0
    with_means: bool = False
    draws: int = 1000
    seed: int = 0


class Survey(NamedTuple):
    """The `firms` of a place, as `sample_moments` takes them, are the largest `share` of all."""

    firms: pd.DataFrame
    share: float
    labour_share: float


def estimate_place(survey: Survey, method: Method) -> mpec.Estimate:
    """Raises `SolveError` if there is no estimate to trust."""
    statistic = partial(sample_moments, with_means=method.with_means)
    clusters = FIRM if FIRM in survey.firms else None
    sample = mpec.Sample(
        survey.firms, statistic, clusters=clusters, draws=method.draws, seed=method.seed
    )

    def attempt(step: float) -> mpec.Estimate:
        shape = survey.share, survey.labour_share, method.substitution, step
        model = selection_model(*shape, with_means=method.with_means)
        model.set_parameters(_start(sample.targets, method))
        guess_unknowns(model.pyomo, survey.share, method.substitution)
        return mpec.estimate(model, sample, weights="optimal")

    for step in STEPS[:-1]:
        try:
            return attempt(step)
        except mpec.SolveError as error:
            log.debug("With a step of %g: %s", step, error)
    return attempt(STEPS[-1])


def estimate_places(
    surveys: dict[str, Survey], method: Method, pool: mpec.Pool | None
) -> pd.DataFrame:
    """By place: the `Frictions`, their errors, the J test, and any bound that binds."""
    places, rows = list(surveys), {}
    with nullcontext(pool) if pool else mpec.Pool() as workers:
        for position, row in workers.map(_row, method, surveys.values()):
            rows[places[position]] = row
            log.info("Estimated the frictions of %d of %d places", len(rows), len(places))
    if failed := [place for place in places if "failure" in rows[place]]:
        raise mpec.InputError(
            f"The frictions of {listing(failed)} have no estimate. In {failed[0]}: "
            f"{rows[failed[0]]['failure']} Check those firms, or list the places in "
            "options.exclude."
        )
    return pd.DataFrame([rows[place] for place in places], pd.Index(places, name="id"))


def _row(method: Method, survey: Survey) -> dict[str, Any]:
    try:
        estimate = estimate_place(survey, method)
    except (mpec.SolveError, mpec.InputError) as error:
        return {"failure": str(error)}
    found = estimate.interval(frictions_of(estimate.local.system.model.pyomo))
    test = estimate.j_test()
    return {
        **Frictions(**found["estimate"])._asdict(),
        **found["std_error"].add_suffix("_std_error"),
        "j_statistic": test.statistic,
        "j_p_value": test.p_value,
        "at_bound": bool(estimate.binding),
    }


def _start(moments: pd.Series, method: Method) -> dict[str, float]:
    """The parameters that would fit if revenue owed nothing to wedges."""
    between_quartiles = moments["revenue_75_to_50"] + moments["revenue_50_to_25"]
    start = {"tail": (method.substitution - 1) * math.log(3) / between_quartiles}
    for wedge in WEDGES:
        start[f"dispersion.{wedge}"] = moments[f"{wedge}_spread"]
        start[f"location.{wedge}"] = moments.get(f"{wedge}_average", 0.0)
    return start
