"""A sector's moments, in its firms and in the model: thirteen of wedges, and thirteen of sorting.

Firms are put in bins of log value added, with soft edges. One of log size x counts as below the
edge c to the extent Φ((c − x) / h), in the data and in the model alike. So the smoothing causes no
bias, and a few nodes integrate the model's shares.

Only the wedge of the chosen site is observed. Firms prefer sites with low wedges, so its moments
come from those of `luck`, the winning shock. Log value added is (σ − 1) times the worth of the best
site, plus a normal term from the firm's own wedges.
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
from scipy.optimize import brentq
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
from mpec.study.parts.quadrature import normal_cdf

PERCENTILES = (0.25, 0.5, 0.75, 0.9)
# The parameters that one class of city cannot show.
OF_CITIES = ("agglomeration", "complementarity", "land_on_size")
COUNT = "count"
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
    """Bins of log value added. `cuts` are the edges, less the median, and `bandwidth` is h."""

    cuts: Floats
    bandwidth: float

    @classmethod
    def at_percentiles_of(cls, logs: Floats) -> "SizeBins":
        bandwidth = float(logs.std() / 2)
        edges = np.array([_percentile(logs, bandwidth, share) for share in PERCENTILES])
        return cls(edges - edges[PERCENTILES.index(0.5)], bandwidth)

    def shares(self, logs: Floats) -> Floats:
        """The share of these firms in each bin, around their own median."""
        edges = _percentile(logs, self.bandwidth, 0.5) + self.cuts
        return np.diff([0, *(_below(edge, logs, self.bandwidth) for edge in edges), 1])


def _below(edge: float, logs: Floats, bandwidth: float) -> float:
    return float(ndtr((edge - logs) / bandwidth).mean())


def _percentile(logs: Floats, bandwidth: float, share: float) -> float:
    low, high = logs.min() - 2 * bandwidth, logs.max() + 2 * bandwidth
    return brentq(lambda edge: _below(edge, logs, bandwidth) - share, low, high)


def land_model(survey: FirmSurvey, nodes: int, draws: int) -> tuple[Model, list[Sample]]:
    """The model, with its wedges started at what the firms show, and the targets for it."""
    m = equilibrium(survey.economy, nodes)
    logs = np.log(survey.firms["value_added"]).groupby(survey.firms["sector"])
    bins = {sector: SizeBins.at_percentiles_of(own.to_numpy()) for sector, own in logs}
    moments, targets = _declare_moments(m, survey, bins), _samples(survey, bins, draws)
    checks = [m.goods_market, m.smooth_sizes, *declare_accuracy(m, survey.economy)]
    for check in checks:
        check.deactivate()
    names = [*SORTING_PARAMETERS, *WEDGE_PARAMETERS]
    if not survey.economy.has_cities:
        for name in OF_CITIES:
            m.component(name).fix()
            names.remove(name)
    parameters = map(m.component, names)
    model = Model(
        m, parameters=parameters, moments=moments, checks=checks, inversions=inversions(m)
    )
    _start_at(pd.concat([sample.targets for sample in targets]), model, survey.economy)
    return model, targets


def _start_at(data: pd.Series, model: Model, economy: Economy) -> None:
    """Wedges that ignored the size of firms could imply subsidies that no economy can pay."""
    model.set_parameters(data[data.index.isin(model.parameters)])
    for sector, wedge in product(economy.sectors.index, ("capital", "output")):
        name = f"value_added_on_{wedge}.{sector}"
        slope = (data[name] - pyo.value(model.moments[name])) / (economy.constants.elasticity - 1)
        model.set_parameters({f"productivity_on_{wedge}.{sector}": slope})


def _samples(survey: FirmSurvey, bins: dict[str, SizeBins], draws: int) -> list[Sample]:
    """A sample for each sector, whose firms are redrawn `draws` times for the covariance."""
    found = []
    for sector, firms in survey.firms.groupby("sector", sort=False):
        logs = np.log(firms[["value_added", "size", *WEDGES]])
        if np.linalg.eigvalsh(logs[WEDGES].cov())[0] < LEAST_SPREAD**2:
            raise InputError(
                f"In the sector {sector}, the wedges do not vary, or one follows from the others. "
                "Check that no column of the table firms was imputed from another."
            )
        table = logs.assign(quartile=firms["quartile"], **{COUNT: 1})
        moments = partial(_sample_moments, sector, bins[sector], survey.economy.has_cities)
        found.append(Sample(table, moments, counts=COUNT, draws=draws))
    return found


def _sample_moments(
    sector: str, bins: SizeBins, has_cities: bool, table: pd.DataFrame
) -> dict[str, float]:
    rows = np.repeat(table.to_numpy(), table[COUNT], axis=0)
    logs = dict(zip(table.columns, rows.T, strict=True))
    single, binned = _sample_of_wedges(logs), {"firm_share": bins.shares(logs["value_added"])}
    if has_cities:
        binned |= _sample_by_quartile(np.exp(logs["value_added"]), logs["quartile"].astype(int) - 1)
    return _named(sector, single, binned, has_cities)


def _named(
    sector: str, single: dict[str, Any], binned: dict[str, Any], has_cities: bool
) -> dict[str, Any]:
    """A sector's moments under their names in results, where bins are numbered from 1."""
    named = {f"{k}.{sector}": x for k, x in single.items() if has_cities or k != "land_with_size"}
    for name, values in binned.items():
        named |= {f"{name}.{sector},{number}": x for number, x in enumerate(values, 1)}
    return named


def _sample_of_wedges(logs: dict[str, Floats]) -> dict[str, float]:
    capital, output, land = logs["capital_wedge"], logs["output_wedge"], logs["land_wedge"]
    terms = np.column_stack([np.ones_like(land), capital, output])
    slopes = np.linalg.lstsq(terms, np.column_stack([land, logs["value_added"]]))[0]
    rest = land - terms @ slopes[:, 0]
    return {
        "capital_mean": capital.mean(),
        "capital_spread": capital.std(ddof=1),
        "output_mean": output.mean(),
        "output_spread": output.std(ddof=1),
        "wedge_correlation": np.corrcoef(capital, output)[0, 1],
        "land_mean": land.mean(),
        "land_spread": rest.std(ddof=3),
        "land_on_capital": slopes[1, 0],
        "land_on_output": slopes[2, 0],
        # Covariances near zero would count as far misses at the start of the search.
        "land_with_size": np.exp(np.mean(rest * logs["size"])),
        "land_with_value_added": np.exp(np.mean(rest * logs["value_added"])),
        "value_added_on_capital": slopes[1, 1],
        "value_added_on_output": slopes[2, 1],
    }


def _sample_by_quartile(value_added: Floats, quartile: Indices) -> dict[str, Floats]:
    totals, counts = np.bincount(quartile, value_added), np.bincount(quartile)
    return {
        "mean_value_added": totals / counts / value_added.mean(),
        "value_added_share": totals / totals.sum(),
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
            binned |= _by_quartile(m, s, survey)
        moments |= _named(s, single, binned, economy.has_cities)
    return moments


def _declare_integrals(m: Any, block: Any, s: str, power: float) -> None:
    firms = Sorting(m, s)

    def worth(z: int, t: int) -> Any:
        """Over the least efficient firm's, so that it stays put as all prices move."""
        return firms.worth(z, t) - m.shock_spread[s] * m.centre[s, 0]

    def totalled(name: str, _: Any, j: int) -> Any:
        total = firms.total(j, lambda z, t: INTEGRANDS[name](firms.luck(z, t, j), worth(z, t)))
        return totals[name][s, j] == total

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


def _by_quartile(m: Any, s: str, survey: FirmSurvey) -> dict[str, Any]:
    groups = [own.index for _, own in survey.quartiles.groupby(survey.quartiles)]
    sold = [sum(m.selling[s, j] for j in group) / m.sold[s] for group in groups]
    counts = [sum(m.firms[s, j] for j in group) for group in groups]
    return {
        "mean_value_added": [x / count for x, count in zip(sold, counts, strict=True)],
        "value_added_share": sold,
    }
