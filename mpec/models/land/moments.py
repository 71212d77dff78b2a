"""A sector's moments, in its firms and in the model: thirteen of wedges, and thirteen of sorting.

Firms are put in bins of log value added, with soft edges. One of log size x counts as below the
edge c to the extent Φ((c − x) / h), in the data and in the model alike. So the smoothing causes no
bias, and a few nodes integrate the model's shares.

Only the wedge of the chosen site is observed. Firms prefer sites with low wedges, so its moments
come from those of `luck`, the winning shock. Log value added is (σ − 1) times the worth of the best
site, plus a normal term from the firm's own wedges.

Each quartile of city size has its share of the firms, and their mean log value added, less the
sector's median and less the part that the wedges on capital and output explain. That part is the
same in all cities, so it is only noise. The mean is given as its exponential, since a moment near
zero would count as a far miss at the start of the search. The paper's means in levels rest on a few
giants, so a sample understates their variance. Three sums of shares are constant, and a generalised
inverse sets exactly those aside.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.environ import exp, log, sqrt
from scipy.optimize import brentq, newton
from scipy.special import ndtr

from mpec.algebra.templates import templates
from mpec.arrays import Floats, Indices
from mpec.equilibrium.model import Model
from mpec.errors import InputError
from mpec.estimation.samples import Sample
from mpec.models.land.data import WEDGES, FirmSurvey
from mpec.models.land.economy import Economy
from mpec.models.land.equations import (
    SHOCK_STEP,
    SORTING_PARAMETERS,
    WEDGE_PARAMETERS,
    Sorting,
    Wedges,
    declare_accuracy,
    equilibrium,
    inversions,
)
from mpec.solvers.linear import or_one
from mpec.study.parts.quadrature import normal_cdf

PERCENTILES = (0.25, 0.5, 0.75, 0.9)
# The parameters and moments that one class of city cannot show, and those that need a wedge.
OF_CITIES = ("agglomeration", "complementarity", "land_on_size", "land_with_size")
OF_WEDGE = (
    *("{}_mean", "{}_spread", "wedge_correlation"),
    *("land_on_{}", "productivity_on_{}", "value_added_on_{}"),
)
ROOT_TWO_PI = np.sqrt(2 * np.pi)
# Newton's method leaves an error of about the square of its last step.
MEDIAN_STEP = 1e-6
# A log wedge that varies by less than this, given those before it, is rounding.
LEAST_SPREAD = 1e-6
# Selection leaves these as they are, so each is its own moment.
OBSERVED = (
    "capital_mean",
    "capital_spread",
    "output_mean",
    "output_spread",
    "wedge_correlation",
    "land_on_capital",
    "land_on_output",
)
# What is totalled over the firms that choose each class, from their luck and worth.
INTEGRANDS: dict[str, Callable[[Any, Any], Any]] = {
    "luck": lambda luck, worth: luck,
    "squared_luck": lambda luck, worth: luck**2,
    "worth": lambda luck, worth: worth,
    "lucky_worth": lambda luck, worth: luck * worth,
}


@dataclass(frozen=True)
class SizeBins:
    """Bins of log value added. `cuts` are the edges, less the `median`, and `bandwidth` is h."""

    median: float
    cuts: Floats
    bandwidth: float

    @classmethod
    def at_percentiles_of(cls, logs: Floats) -> "SizeBins":
        bandwidth = float(logs.std() / 2)

        def excess(edge: float, share: float) -> float:
            return ndtr((edge - logs) / bandwidth).mean() - share

        ends = logs.min() - 2 * bandwidth, logs.max() + 2 * bandwidth
        edges = np.array([brentq(excess, *ends, share) for share in PERCENTILES])
        return cls(median := edges[PERCENTILES.index(0.5)], edges - median, bandwidth)

    def shares(self, logs: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """For each row of `weights`, the firms' median, and their shares in the bins around it."""

        def mean(function: Callable[[Floats], Floats], edges: Floats) -> Floats:
            return np.vecdot(function((edges[:, None] - logs) / self.bandwidth), weights)

        medians = newton(
            lambda edges: mean(ndtr, edges) - 0.5,
            np.full(len(weights), self.median),
            lambda edges: mean(lambda x: np.exp(-(x**2) / 2), edges) / self.bandwidth / ROOT_TWO_PI,
            tol=MEDIAN_STEP,
        )
        below = [mean(ndtr, medians + cut) if cut else 0.5 + 0 * medians for cut in self.cuts]
        return medians, np.diff(below, axis=0, prepend=0, append=1)


def land_model(survey: FirmSurvey, nodes: int, draws: int) -> tuple[Model, list[Sample]]:
    """The model, with its wedges started at what the firms show, and the targets for it."""
    m = equilibrium(survey.economy, nodes)
    logs = np.log(survey.firms["value_added"]).groupby(survey.firms["sector"])
    bins = {sector: SizeBins.at_percentiles_of(own.to_numpy()) for sector, own in logs}
    moments, targets = _declare_moments(m, survey, bins), _samples(survey, bins, draws)
    checks = [m.goods_market, m.smooth_sizes, *declare_accuracy(m, survey.economy)]
    for check in checks:
        check.deactivate()
    parameters = []
    for name in SORTING_PARAMETERS | WEDGE_PARAMETERS:
        if name in _unseen(survey):
            m.component(name).domain = pyo.Reals
            m.component(name).fix(0.0)
        else:
            parameters.append(m.component(name))
    model = Model(
        m, parameters=parameters, moments=moments, checks=checks, inversions=inversions(m)
    )
    _start_at(pd.concat([sample.targets for sample in targets]), model, survey.economy)
    return model, targets


def _start_at(data: pd.Series, model: Model, economy: Economy) -> None:
    """Wedges that ignored the size of firms could imply subsidies that no economy can pay."""
    model.set_parameters(data[data.index.isin(model.parameters)])
    for sector, wedge in product(economy.sectors.index, ("capital", "output")):
        if (name := f"value_added_on_{wedge}.{sector}") in data:
            slope = (data[name] - pyo.value(model.moments[name])) / (
                economy.constants.elasticity - 1
            )
            model.set_parameters({f"productivity_on_{wedge}.{sector}": slope})


def _samples(survey: FirmSurvey, bins: dict[str, SizeBins], draws: int) -> list[Sample]:
    """A sample for each sector, whose firms are redrawn `draws` times for the covariance."""
    found, clusters = [], "city" if "city" in survey.firms else None
    for sector, firms in survey.firms.groupby("sector", sort=False):
        logs = np.log(firms.filter(["value_added", "size", *WEDGES]))
        if np.linalg.eigvalsh(logs.filter(WEDGES).cov())[0] < LEAST_SPREAD**2:
            raise InputError(
                f"In the sector {sector}, the wedges do not vary, or one follows from the others. "
                "Check that no column of the table firms was imputed from another."
            )
        table = logs.join(firms.filter(["quartile", "city"]))
        moments = partial(_sample_moments, survey, sector, bins[sector])
        found.append(Sample(table, moments, clusters=clusters, draws=draws, vectorised=True))
    return found


def _sample_moments(
    survey: FirmSurvey, sector: str, bins: SizeBins, table: pd.DataFrame, counts: Indices
) -> dict[str, Floats]:
    """The moments of each redraw, which is a row of `counts`."""
    weights, sizes = counts / counts.sum(axis=1, keepdims=True), table["value_added"].to_numpy()
    medians, shares = bins.shares(sizes, weights)
    single, binned = _sample_of_wedges(table, counts), {"firm_share": shares}
    members = table["quartile"].to_numpy() == np.arange(1, 5)[:, None]
    located = members @ weights.T
    if survey.economy.has_cities and survey.in_logs:
        logs = (members * sizes) @ weights.T / located - medians
        for name in ("capital", "output"):
            wedges = (members * np.asarray(table.get(f"{name}_wedge", 0))) @ weights.T / located
            logs -= single[f"value_added_on_{name}"] * (wedges - single[f"{name}_mean"])
        binned |= {"geometric_value_added": np.exp(logs), "located_share": located}
    elif survey.economy.has_cities:
        sold = (members * np.exp(sizes)) @ weights.T / (weights @ np.exp(sizes))
        binned |= {"mean_value_added": sold / located, "value_added_share": sold}
    return _named(survey, sector, single, binned)


def _unseen(survey: FirmSurvey) -> tuple[str, ...]:
    """The parameters and moments that these firms cannot show."""
    absent = [name for name in ("capital", "output") if f"{name}_wedge" not in survey.firms]
    of_wedges = tuple(form.format(name) for form in OF_WEDGE for name in absent)
    return of_wedges if survey.economy.has_cities else of_wedges + OF_CITIES


def _named(
    survey: FirmSurvey, sector: str, single: dict[str, Any], binned: dict[str, Any]
) -> dict[str, Any]:
    """A sector's moments under their names in results, where bins are numbered from 1."""
    unseen = _unseen(survey)
    named = {f"{name}.{sector}": x for name, x in single.items() if name not in unseen}
    for name, values in binned.items():
        named |= {f"{name}.{sector},{number}": x for number, x in enumerate(values, 1)}
    return named


def _sample_of_wedges(table: pd.DataFrame, counts: Indices) -> dict[str, Floats]:
    columns = ["capital_wedge", "output_wedge", "land_wedge", "value_added", "size"]
    logs, count = table.reindex(columns=columns, fill_value=0.0).to_numpy(), counts.sum(axis=1)
    weights, centred = counts / count[:, None], logs - logs.mean(axis=0)
    means, shifts = (weights @ logs).T, weights @ centred
    covariance = (weights[:, None] * centred.T) @ centred - shifts[:, None] * shifts[..., None]
    # Of the last three columns on the first two, and the land wedge's residual with those three.
    slopes = np.linalg.pinv(covariance[:, :2, :2]) @ covariance[:, :2, 2:]
    rest = (covariance[:, 2, 2:] - (covariance[:, 2:3, :2] @ slopes)[:, 0]).T
    spreads = np.sqrt([covariance[:, 0, 0], covariance[:, 1, 1]])
    return {
        "capital_mean": means[0],
        "capital_spread": spreads[0] * np.sqrt(count / (count - 1)),
        "output_mean": means[1],
        "output_spread": spreads[1] * np.sqrt(count / (count - 1)),
        "wedge_correlation": covariance[:, 0, 1] / or_one(spreads.prod(axis=0)),
        "land_mean": means[2],
        "land_spread": np.sqrt(rest[0] * count / (count - table.columns.isin(WEDGES).sum())),
        "land_on_capital": slopes[:, 0, 0],
        "land_on_output": slopes[:, 1, 0],
        # Covariances near zero would count as far misses at the start of the search.
        "land_with_size": np.exp(rest[2]),
        "land_with_value_added": np.exp(rest[1]),
        "value_added_on_capital": slopes[:, 0, 1],
        "value_added_on_output": slopes[:, 1, 1],
    }


def _declare_moments(m: Any, survey: FirmSurvey, bins: dict[str, SizeBins]) -> dict[str, Any]:
    """The moments by name. This also declares the check `smooth_sizes`."""
    economy, power = survey.economy, survey.economy.constants.elasticity - 1
    wedges = {s: Wedges(m, economy, s, observed=True) for s in m.sectors}
    m.cuts = pyo.Set(initialize=PERCENTILES)
    by_cut = {(s, q): float(bins[s].cuts[n]) for s in m.sectors for n, q in enumerate(m.cuts)}
    m.cut = pyo.Param(m.sectors, m.cuts, initialize=by_cut)
    m.below = pyo.Var(m.sectors, m.cuts, initialize=lambda m, s, q: q)
    m.median = pyo.Var(m.sectors, initialize=0.5)
    for name in INTEGRANDS:
        m.add_component(name, pyo.Var(m.sectors, m.classes, initialize=0.0))
    m.half_below = pyo.Constraint(m.sectors, rule=lambda m, s: m.below[s, 0.5] == 0.5)
    widest = np.diff([m.efficiency[z] for z in m.levels]).max()

    @m.Expression(m.sectors)
    def blur(m: Any, s: str) -> Any:
        return sqrt(wedges[s].variance(wedges[s].revenue) + bins[s].bandwidth ** 2)

    @m.Constraint(
        m.sectors, doc="The nodes are too few for the sizes of firms. Raise options.nodes."
    )
    def smooth_sizes(m: Any, s: str) -> Any:
        gap = sqrt((widest * m.efficiency_spread[s]) ** 2 + (SHOCK_STEP * m.shock_spread[s]) ** 2)
        return power * gap <= 2 * m.blur[s]

    moments: dict[str, Any] = {}
    for block, s in zip(m.choice.values(), m.sectors, strict=True):
        _declare_integrals(m, block, s, power)
        single = _of_wedges(m, s, wedges[s], power)
        binned = {"firm_share": np.diff(np.array([0, *m.below[s, :], 1], object))}
        if economy.has_cities:
            binned |= _by_quartile(m, s, survey, power)
        moments |= _named(survey, s, single, binned)
    return moments


def _declare_integrals(m: Any, block: Any, s: str, power: float) -> None:
    firms = Sorting(m, s)

    def worth(z: int, t: int) -> Any:
        """Over the least efficient firm's, so that it stays put as all prices move."""
        return firms.worth(z, t) - m.shock_spread[s] * m.centre[s, 0]

    def totalled(name: str, _: Any, j: int) -> Any:
        """The firms are added to both sides, as a total that cancels to zero is slow to audit."""
        total = firms.total(j, lambda z, t: 1 + INTEGRANDS[name](firms.luck(z, t, j), worth(z, t)))
        return m.firms[s, j] + totals[name][s, j] == total

    totals = {name: m.component(name) for name in INTEGRANDS}
    with templates():
        for name in INTEGRANDS:
            block.add_component(name, pyo.Constraint(m.classes, rule=partial(totalled, name)))

        @block.Constraint(m.cuts)
        def sizes(_: Any, q: float) -> Any:
            def smaller(z: int, t: int) -> Any:
                return normal_cdf((m.median[s] + m.cut[s, q] - power * worth(z, t)) / m.blur[s])

            return m.below[s, q] == sum(
                sum(firms.chance(z, t, j) for j in m.classes) * smaller(z, t)
                for z in m.levels
                for t in m.points
            )


def _of_wedges(m: Any, s: str, wedges: Wedges, power: float) -> dict[str, Any]:
    def mean(name: str, size_power: int = 0) -> Any:
        """Over the sector's firms, of an integral's amount times a power of log city size."""
        totals = m.component(name)
        return sum(totals[s, j] * log(m.observed_size[j]) ** size_power for j in m.classes)

    size, luck, worth = mean("firms", 1), mean("luck"), mean("worth")
    size_variance, luck_variance = mean("firms", 2) - size**2, mean("squared_luck") - luck**2
    size_with_luck, size_with_worth = mean("luck", 1) - size * luck, mean("worth", 1) - size * worth
    luck_with_worth = mean("lucky_worth") - luck * worth

    # The chosen site's wedge is on_size × size + on_luck × luck + noise.
    on_size, on_luck = m.land_on_size[s], m.land_spread[s] * m.wedge_in_shock[s]
    with_size = on_size * size_variance + on_luck * size_with_luck
    with_luck = on_size * size_with_luck + on_luck * luck_variance
    noise = m.land_spread[s] ** 2 - on_luck**2
    return {name: m.component(name)[s] for name in OBSERVED} | {
        "land_mean": m.land_mean[s] + on_size * size + on_luck * luck,
        "land_spread": sqrt(on_size * with_size + on_luck * with_luck + noise),
        "land_with_size": exp(with_size),
        "land_with_value_added": exp(
            power * (on_size * size_with_worth + on_luck * luck_with_worth)
        ),
        "value_added_on_capital": wedges.revenue.on_capital,
        "value_added_on_output": wedges.revenue.on_output,
    }


def _by_quartile(m: Any, s: str, survey: FirmSurvey, power: float) -> dict[str, Any]:
    def totals(of: Any) -> Any:
        groups = survey.quartiles.groupby(survey.quartiles).groups.values()
        return np.array([sum(of[s, j] for j in group) for group in groups], object)

    counts = totals(m.firms)
    if survey.in_logs:
        means = [exp(power * worth - m.median[s]) for worth in totals(m.worth) / counts]
        return {"geometric_value_added": means, "located_share": counts}
    sold = [each / m.sold[s] for each in totals(m.selling)]
    return {"mean_value_added": sold / counts, "value_added_share": sold}
