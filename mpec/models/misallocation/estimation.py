"""Each place's frictions, estimated from its firms by GMM with bootstrapped optimal weights.

The firms are the run's own, or simulated. Either way the result is a table by place, which becomes
frictions.csv.
"""

import logging
import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from mpec.audit.findings import CAUTION
from mpec.errors import InputError, SolveError, listing, suggestion
from mpec.estimation.estimator import estimate
from mpec.estimation.result import Estimate
from mpec.estimation.samples import Sample
from mpec.models.misallocation.data import (
    FEWEST_FIRMS,
    FIRM,
    FIRMS,
    FirmSample,
    Paper,
    covered,
    read_accounts,
    require_two,
    surveyed_counts,
    surveys_of,
    trimmed,
    with_wedges,
)
from mpec.models.misallocation.economy import MEANS, WEDGES, Frictions
from mpec.models.misallocation.moments import (
    frictions_of,
    guess_unknowns,
    sample_moments,
    selection_model,
)
from mpec.models.misallocation.simulation import (
    TAIL,
    simulated_labour_shares,
    surveyed_firms,
    true_frictions,
)
from mpec.study.inputs import Inputs
from mpec.study.parts.firms import by_amounts
from mpec.study.parts.options import within
from workpool.pool import Pool

log = logging.getLogger(__name__)


# A place goes on to the next only if it has no estimate with the last.
QUADRATURE_STEPS = (0.1, 0.025, 0.00625)
J_TEST_LEVEL = 0.05


@dataclass(frozen=True)
class Method:
    """How frictions are estimated: weighted by `draws`, and `with_means` as in appendix D.2."""

    substitution: float = 6.0
    with_means: bool = False
    draws: int = 1000
    seed: int = 0


def from_own_firms(inputs: Inputs, places: pd.DataFrame | None, method: Method) -> pd.DataFrame:
    """The frictions of the table `firms`. With no `places`, also each group's people and output."""
    firms = by_amounts(read_accounts(inputs, places))
    excluded = firms["place"].isin(_excluded(inputs, pd.Index(firms["place"].unique())))
    firms = inputs.drop(FIRMS, firms, excluded, "their place is in options.exclude")
    counts = surveyed_counts(firms)
    if places is None:
        known = _sizes(inputs, firms)
    else:
        known = covered(inputs, places, counts.index, "no firms left")
    if "firms" not in known:
        inputs.notes.append("No count of all firms is given, so none is taken to be unsurveyed.")
    counts = counts[known.index]
    firms = trimmed(inputs, with_wedges(firms, known, method.substitution))
    table = _estimated(inputs, firms, counts, known.get("firms", counts), method)
    return table.join(known) if places is None else table


def from_simulated_firms(
    inputs: Inputs, places: pd.DataFrame, paper: Paper, method: Method
) -> pd.DataFrame:
    """The frictions of simulated firms, with the parameters that drew them as `true_X`."""
    places = places.drop(_excluded(inputs, places.index))
    surveyed, every = (paper.figure("text", name) for name in ("surveyed_firms", "firms"))
    usual = round(surveyed / paper.figure("text", "places"))
    mean = within(inputs, "firms_per_place", usual, FEWEST_FIRMS - 1)
    counts = np.round(mean * places["population"] / places["population"].mean())
    counts = counts.clip(lower=FEWEST_FIRMS).astype(int)
    if "labour_share" not in places:
        shares = simulated_labour_shares(
            places.index, paper.figure("text", "labour_share"), method.seed
        )
        places = places.assign(labour_share=shares)
    places = places.assign(surveyed=counts, firms=np.round(counts * every / surveyed))
    # The paper's correlations need productivity to have a variance, at the lowest θ drawn.
    tail = within(inputs, "tail", TAIL, 2.5)
    truth = true_frictions(places, paper, tail, method.seed)
    if method.with_means:
        means = {name: paper.figure("appendix D.2", name) for name in MEANS}
        truth = {place: each._replace(**means) for place, each in truth.items()}
    firms = surveyed_firms(places, truth, method.substitution, method.seed)
    inputs.notes.append(
        f"Simulated: all {len(firms):,} firms, as the paper's are confidential. It prints no θ, "
        f"so options.tail sets it, to about {tail:g}."
    )
    firms = with_wedges(firms, places, method.substitution)
    table = _estimated(inputs, firms, counts, places["firms"], method)
    return table.join(pd.DataFrame(truth.values(), list(truth)).add_prefix("true_"))


def _estimated(
    inputs: Inputs, firms: pd.DataFrame, surveyed: pd.Series, every: pd.Series, method: Method
) -> pd.DataFrame:
    require_two(surveyed.index)
    found = surveys_of(firms, surveyed / every)
    table = estimate_places(found, method, inputs.pool)
    rejected = (table["j_p_value"] < J_TEST_LEVEL).sum()
    note = (
        f"The J test rejects the distribution of frictions at {J_TEST_LEVEL:.0%} in {rejected} of "
        f"{len(table)} places. frictions.csv has the estimates."
    )
    # Among many places, some reject by chance.
    is_chance = rejected == 0 or bdtrc(rejected - 1, len(table), J_TEST_LEVEL) >= J_TEST_LEVEL
    inputs.notes.append(note if is_chance else CAUTION + note)
    if len(bounded := table.index[table["at_bound"]]):
        inputs.notes.append(f"{CAUTION}A correlation is at its bound in {listing(bounded)}.")
    return table.assign(
        surveyed=surveyed,
        surveyed_share=surveyed / every,
        labour_share=[survey.labour_share for survey in found.values()],
    )


def estimate_places(
    surveys: dict[str, FirmSample], method: Method, pool: Pool | None
) -> pd.DataFrame:
    """A table by place of the `Frictions`, their errors, the J test, and whether a bound binds."""
    places, rows = list(surveys), {}
    with nullcontext(pool) if pool else Pool() as workers:
        for position, row in workers.map(_row, method, surveys.values()):
            rows[places[position]] = row
            log.info("Estimated the frictions of %d of %d places", len(rows), len(places))
    if failed := [place for place in places if "failure" in rows[place]]:
        raise InputError(
            f"The frictions of {listing(failed)} have no estimate. In {failed[0]}: "
            f"{rows[failed[0]]['failure']} Check those firms, or list the places in "
            "options.exclude."
        )
    return pd.DataFrame([rows[place] for place in places], pd.Index(places, name="id"))


def _row(method: Method, survey: FirmSample) -> dict[str, Any]:
    try:
        estimate = _estimate_place(survey, method)
    except (SolveError, InputError) as error:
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


def _estimate_place(survey: FirmSample, method: Method) -> Estimate:
    """A place's estimate. Raises `SolveError` if there is none to trust."""
    statistic = partial(sample_moments, with_means=method.with_means)
    clusters = FIRM if FIRM in survey.firms else None
    sample = Sample(
        survey.firms, statistic, clusters=clusters, draws=method.draws, seed=method.seed
    )

    def attempt(step: float) -> Estimate:
        shape = survey.share, survey.labour_share, method.substitution, step
        model = selection_model(*shape, with_means=method.with_means)
        model.set_parameters(_start(sample.targets, method))
        guess_unknowns(model.pyomo, survey.share, method.substitution)
        return estimate(model, sample, weights="optimal")

    for step in QUADRATURE_STEPS[:-1]:
        try:
            return attempt(step)
        except SolveError as error:
            log.debug("With a step of %g: %s", step, error)
    return attempt(QUADRATURE_STEPS[-1])


def _start(moments: pd.Series, method: Method) -> dict[str, float]:
    """The parameters that would fit if revenue owed nothing to wedges."""
    between_quartiles = moments["revenue_75_to_50"] + moments["revenue_50_to_25"]
    start = {"tail": (method.substitution - 1) * math.log(3) / between_quartiles}
    for wedge in WEDGES:
        start[f"dispersion.{wedge}"] = moments[f"{wedge}_spread"]
        start[f"location.{wedge}"] = moments.get(f"{wedge}_average", 0.0)
    return start


def _excluded(inputs: Inputs, places: pd.Index) -> list[str]:
    excluded = list(map(str, inputs.option("exclude", [])))
    if absent := [name for name in excluded if name not in places]:
        raise InputError(f"'options.exclude' has '{absent[0]}'. {suggestion(absent[0], places)}")
    return excluded


def _sizes(inputs: Inputs, firms: pd.DataFrame) -> pd.DataFrame:
    """The sizes of groups of firms that have no table of their own, the largest first."""
    accounts = ["employment", "sales", "materials"]
    if FIRM in firms:
        firms = firms.groupby(["place", FIRM])[accounts].mean()
    sums = firms.groupby("place")[accounts].sum()
    sizes = pd.DataFrame(
        {"population": sums["employment"], "output": sums["sales"] - sums["materials"]}
    )
    if len(losing := sizes.index[sizes["output"] <= 0]):
        raise InputError(
            f"The firms of {listing(losing)} add no value, so they give no output to match. List "
            "them in options.exclude, or give a table of places."
        )
    inputs.notes.append(
        "There is no table of places. Each group's employment stands for its people, before and "
        "after migration, and its value added for its output."
    )
    return sizes.sort_values("population", ascending=False, kind="stable")
