"""Made-up firms and places, drawn from a seed.

The frictions have the paper's national averages, and its Table 1's slopes on output per head. The
scatter around those lines is what the slopes' standard errors imply. The constants below are not
printed in the paper, and are model-chosen.
"""

import math
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.spatial import distance_matrix
from scipy.special import log_ndtr

from mpec.arrays import Floats
from mpec.errors import InputError
from mpec.models.misallocation.data import Paper, china_prefectures, costs_between
from mpec.models.misallocation.economy import TAXES, WEDGES, Frictions
from mpec.study.inputs import Inputs
from mpec.study.parts.options import within

TAIL, TAIL_SPREAD = 8.0, 0.05
LABOUR_SHARE_SPREAD = 0.02
# Standard deviations of logarithms, across places.
OUTPUT_SPREAD, SIZE_SPREAD, GROWTH_SPREAD = 0.6, 0.6, 0.08
MEDIAN_POPULATION, COST_PER_KM = 4e6, 2e-4
# An empty part of the South Atlantic, and its degrees in kilometres.
CORNERS, KILOMETRES = ((-35.0, -45.0), (-10.0, -25.0)), (91.0, 111.0)
# No draw of the scatter is farther out, in standard deviations.
FARTHEST = 2.0
STRONGEST_KENDALL = 0.8


def shipped_places(
    inputs: Inputs, paper: Paper, seed: int, ignoring: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """China's prefectures if there are outside data, or else made-up places; and their costs."""
    count = within(inputs, "places", int(paper.figure("text", "places")), 1)

    @cache
    def both() -> tuple[pd.DataFrame, pd.DataFrame]:
        if inputs.data:
            places, costs = china_prefectures(inputs, count)
            inputs.notes.append(
                f"Real: the populations of China's {count} most urban prefectures, and the costs "
                "between them. Their output is "
                + ("their GDP in 2007." if "output" in places else "simulated.")
            )
        elif inputs.has_option("output"):
            raise InputError("options.output is that of China's prefectures. Give --data DIR.")
        else:
            places, costs = simulated_country(count, seed)
            inputs.notes.append(
                f"Simulated: all {count} places, with their people, output and costs. With "
                "--data, the run uses China's prefectures."
            )
        if "output" not in places:
            spread = _stream(seed, "output").lognormal(0, OUTPUT_SPREAD, count)
            places = places.assign(output=places["population"] * spread)
        pairs = costs.rename_axis(index="destination", columns="origin").stack()
        return places.rename_axis("id"), pairs.rename("cost").reset_index()

    places = inputs.kept("places", lambda: both()[0], ignoring=ignoring)
    pairs = inputs.kept("costs", lambda: both()[1], ignoring=ignoring)
    return places, costs_between(pairs, places.index)


def simulated_country(count: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Places, named by their rank in size, and the costs between them."""
    random = _stream(seed, "country")
    names = pd.Index([f"City{rank:03}" for rank in range(1, count + 1)])
    sites = random.uniform(*CORNERS, (count, 2))
    born = MEDIAN_POPULATION * np.sort(random.lognormal(0, SIZE_SPREAD, count))[::-1]
    places = pd.DataFrame(sites, names, ["lon", "lat"]).assign(
        initial_population=born, population=born * random.lognormal(0, GROWTH_SPREAD, count)
    )
    kilometres = distance_matrix(sites * KILOMETRES, sites * KILOMETRES)
    return places, pd.DataFrame(1 + COST_PER_KM * kilometres, names, names)


def simulated_labour_shares(places: pd.Index, mean: float, seed: int) -> pd.Series:
    """The labour share of each place, scattered around `mean`."""
    scatter = _scatter(_stream(seed, "labour"), len(places))
    return pd.Series(mean + LABOUR_SHARE_SPREAD * scatter, places)


def true_frictions(
    places: pd.DataFrame, paper: Paper, tail: float, seed: int
) -> dict[str, Frictions]:
    """The frictions that each place's firms are drawn from. `tail` is the median θ."""
    random, count = _stream(seed, "frictions"), len(places)
    wealth = np.log(places["output"] / places["population"])
    wealth = (wealth - wealth.mean()).clip(-FARTHEST * OUTPUT_SPREAD, FARTHEST * OUTPUT_SPREAD)
    per_error = math.sqrt(paper.figure("text", "places")) * OUTPUT_SPREAD
    taxes = pd.DataFrame(
        {"tail": tail * np.exp(TAIL_SPREAD * _scatter(random, count))}, places.index
    )
    for name in TAXES:
        slope, error = (
            paper.figure("table 1a", "log_output_per_head", name + part)
            for part in ("", "_std_error")
        )
        scatter = per_error * error * _scatter(random, count)
        taxes[name] = paper.figure("text", name) + slope * wealth + scatter
    return {place: _from_taxes(row) for place, row in taxes.iterrows()}


def surveyed_firms(
    places: pd.DataFrame, truth: dict[str, Frictions], substitution: float, seed: int
) -> pd.DataFrame:
    """The accounts of each place's largest firms: as many as are `surveyed` of all its `firms`."""
    random = _stream(seed, "firms")
    drawn = []
    for place, share, every, kept in places[["labour_share", "firms", "surveyed"]].itertuples():
        firms = _draw_firms(truth[place], share, substitution, int(every), random)
        drawn.append(firms.nlargest(int(kept), "sales").sort_index().assign(place=place))
    return pd.concat(drawn, ignore_index=True)


def _draw_firms(
    frictions: Frictions, beta: float, substitution: float, count: int, random: np.random.Generator
) -> pd.DataFrame:
    """The accounts of so many entrants, with the labour share `beta`."""
    normals = random.standard_normal((3, count))
    score, of_output, of_labour = np.linalg.cholesky(frictions.correlations) @ normals
    productivity = np.exp(-log_ndtr(-score) / frictions.tail)
    kept = np.exp(frictions.output_mean + frictions.output_dispersion * of_output)
    labour_cost = np.exp(frictions.labour_mean + frictions.labour_dispersion * of_labour)
    sales = (productivity * kept / labour_cost**beta) ** (substitution - 1)
    on_bundles = (substitution - 1) / substitution * kept * sales
    materials, wage_bill = (1 - beta) * on_bundles, beta * on_bundles / labour_cost
    return pd.DataFrame({"sales": sales, "materials": materials, "wage_bill": wage_bill})


def _from_taxes(taxes: pd.Series) -> Frictions:
    """The inverse of `Frictions.as_taxes`, for wedges that only productivity links."""
    frictions = Frictions(taxes["tail"])
    for wedge in WEDGES:
        # A log-normal's variance is v (v − 1), where v = exp(σ²).
        variance = math.log((1 + math.sqrt(1 + 4 * taxes[f"{wedge}_tax_spread"] ** 2)) / 2)
        frictions = frictions._replace(**{f"{wedge}_dispersion": math.sqrt(variance)})
        kendall = _kendall(frictions, wedge, taxes[f"{wedge}_tax_correlation"])
        frictions = frictions._replace(**{f"{wedge}_correlation": kendall})
    between = np.prod(frictions.correlations[0, 1:])
    return frictions._replace(wedge_correlation=2 / math.pi * math.asin(between))


def _kendall(frictions: Frictions, wedge: str, linear: float) -> float:
    """The Kendall correlation that comes nearest to giving the tax this linear one with a."""

    def reached(kendall: float) -> float:
        tried = frictions._replace(**{f"{wedge}_correlation": kendall})
        return tried.as_taxes()[f"{wedge}_tax_correlation"]

    ends = -STRONGEST_KENDALL, STRONGEST_KENDALL
    low, high = sorted(map(reached, ends))
    wanted = min(max(linear, low), high)
    return brentq(lambda kendall: reached(kendall) - wanted, *ends)


def _scatter(random: np.random.Generator, count: int) -> Floats:
    return random.standard_normal(count).clip(-FARTHEST, FARTHEST)


def _stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, *name.encode()])
