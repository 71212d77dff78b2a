"""The model's counterparts of `targets`.

Only the wedge of the chosen site is observed. Firms prefer sites with low wedges, so its moments
come from those of `luck`, the winning shock. Log value added is (σ − 1) times the worth of the best
site, plus a normal term from the firm's own wedges.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import exp, log, sqrt

import mpec
from mpec.models.land.firm_sizes import PERCENTILES, SizeBins
from mpec.models.land.sorting import STEP, Sorting
from mpec.models.land.survey import Survey
from mpec.models.land.targets import moment_name
from mpec.models.land.wedges import Wedges
from mpec.study.parts.quadrature import normal_cdf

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
AMOUNTS: dict[str, Callable[[Any, Any], Any]] = {
    "luck": lambda luck, worth: luck,
    "squared_luck": lambda luck, worth: luck**2,
    "worth": lambda luck, worth: worth,
    "lucky_worth": lambda luck, worth: luck * worth,
}


def declare_moments(m: Any, survey: Survey, bins: dict[str, SizeBins]) -> dict[str, Any]:
    """The moments by name. This also declares the check `smooth_sizes`."""
    economy, power = survey.economy, survey.economy.constants.elasticity - 1
    wedges = {s: Wedges(m, economy, s, observed=True) for s in m.sectors}
    m.cuts = pyo.Set(initialize=PERCENTILES)
    by_cut = {(s, q): float(bins[s].cuts[n]) for s in m.sectors for n, q in enumerate(m.cuts)}
    m.cut = pyo.Param(m.sectors, m.cuts, initialize=by_cut)
    m.below = pyo.Var(m.sectors, m.cuts, initialize=lambda m, s, q: q)
    m.median = pyo.Var(m.sectors, initialize=0.5)
    for name in AMOUNTS:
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
        gap = sqrt((widest * m.efficiency_spread[s]) ** 2 + (STEP * m.shock_spread[s]) ** 2)
        return power * gap <= 2 * m.blur[s]

    moments: dict[str, Any] = {}
    for block, s in zip(m.choice.values(), m.sectors, strict=True):
        _declare_integrals(m, block, s, power)
        single = _of_wedges(m, s, wedges[s], power)
        binned = {"firm_share": np.diff(np.array([0, *m.below[s, :], 1], object))}
        if economy.has_cities:
            binned |= _by_quartile(m, s, survey)
        else:
            del single["land_with_size"]
        moments |= {moment_name(name, s): each for name, each in single.items()}
        for name, values in binned.items():
            moments |= {moment_name(name, s, n): each for n, each in enumerate(values, 1)}
    return moments


def _declare_integrals(m: Any, block: Any, s: str, power: float) -> None:
    firms = Sorting(m, s)

    def worth(z: int, t: int) -> Any:
        """Over the least efficient firm's, so that it stays put as all prices move."""
        return firms.worth(z, t) - m.shock_spread[s] * m.centre[s, 0]

    def totalled(name: str, _: Any, j: int) -> Any:
        total = firms.total(j, lambda z, t: AMOUNTS[name](firms.luck(z, t, j), worth(z, t)))
        return totals[name][s, j] == total

    totals = {name: m.component(name) for name in AMOUNTS}
    with mpec.templates():
        for name in AMOUNTS:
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


def _by_quartile(m: Any, s: str, survey: Survey) -> dict[str, Any]:
    groups = [own.index for _, own in survey.quartiles.groupby(survey.quartiles)]
    sold = [sum(m.selling[s, j] for j in group) / m.sold[s] for group in groups]
    counts = [sum(m.firms[s, j] for j in group) for group in groups]
    return {
        "mean_value_added": [x / count for x, count in zip(sold, counts, strict=True)],
        "value_added_share": sold,
    }
