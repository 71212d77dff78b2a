"""What the equilibrium takes as given: above all, each place's distribution of frictions.

An entrant draws three correlated standard normal scores (z, Y, L). Its productivity is Pareto, and
its wedges are log-normal:

    log a = −log Φ(−z) / θ,        log(1 − τy) = μy + σy Y,        log(1 + τℓ) = μℓ + σℓ L.

A Kendall correlation ρ between two of them is a correlation sin(πρ / 2) between their scores. A
wedge's exponential only shifts the mean of z, so every E[aᵏ (1 − τy)ᵖ (1 + τℓ)ᑫ] is one integral.

The equilibrium sees a place's firms as 25 types (section 3.5), whose log wedges lie −2, −1, 0, 1
and 2 standard deviations from their means. A type stands for the firms nearest to it. Their mass
and their Pareto productivity come from quadrature, where the paper takes 20 million draws.

The paper fits each Pareto tail to the mean of a. But the equilibrium depends on the mean of
a^(ε − 1), which that fit can overstate without limit. So `matched_types` fits this mean, and then
moves the whole grid until the place's three `Totals` are exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr

from mpec.arrays import Floats
from mpec.errors import InputError, listing
from mpec.study.parts.quadrature import legendre_nodes

WEDGES = ("output", "labour")
MEANS = ("output_mean", "labour_mean")
TAXES = [f"{wedge}_tax_{name}" for wedge in WEDGES for name in ("spread", "correlation")]
# What the equations read of a type of firm. Without fixed costs they read only the first three.
FIRM_DATA = ("type_sales", "kept", "labour_cost", "tail_index", "type_cost", "handicap")
# The step of the trapezoid rule in a normal score, and how far out the integrand has vanished.
SCORE_STEP, SCORE_REACH = 0.5, 9.0
GRID = np.arange(-2, 3)
# The scores are integrated over panels of width 1, centred on these.
PANELS, PANEL_NODES = np.arange(-6, 7), 6
SPLINE_KNOTS = 60
# A steeper tail is a point mass to any accuracy that matters, and only stiffens the equations.
STEEPEST_INDEX = 100.0
LEAST_FLOOR = 1.01  # Of the tail index. Mean sales grow without limit as it nears 1.
DISCRETISATIONS = ["matched", "paper"]
# So that a type which strong correlations all but rule out still has a mean.
LEAST_LOG_DENSITY = -600.0
# The step in a friction by which its effect on the types is measured.
NUDGE = 1e-6
# Enough for Table 3 with 237 places, so that another floor of the tail index integrates nothing.
MOST_REMEMBERED = 10_000


class Totals(NamedTuple):
    """All that the equilibrium needs of a distribution when there are no fixed costs.

    Attributes:
        sales: The mean of (a (1 − τy) / (1 + τℓ)^β)^(ε − 1), to which a firm's sales are
            proportional.
        kept: The mean of 1 − τy, weighted by sales.
        paid: The mean of (1 − τy) / (1 + τℓ), weighted by sales.
    """

    sales: float
    kept: float
    paid: float


class Frictions(NamedTuple):
    """A place's distribution: θ, σy, σℓ, the Kendall correlations ρay, ρaℓ and ρyℓ, μy and μℓ."""

    tail: float
    output_dispersion: float = 0.0
    labour_dispersion: float = 0.0
    output_correlation: float = 0.0
    labour_correlation: float = 0.0
    wedge_correlation: float = 0.0
    output_mean: float = 0.0
    labour_mean: float = 0.0

    @property
    def correlations(self) -> Floats:
        """The correlation matrix of the scores z, Y and L."""
        ay, al, yl = self.output_correlation, self.labour_correlation, self.wedge_correlation
        return np.sin(math.pi / 2 * np.array([[1, ay, al], [ay, 1, yl], [al, yl, 1]]))

    def mean(self, productivity: float, output: float = 0.0, labour: float = 0.0) -> float:
        """The mean of the product of a, 1 − τy and 1 + τℓ to these powers. a's must be below θ."""
        loadings = np.array([0, output * self.output_dispersion, labour * self.labour_dispersion])
        shifts = self.correlations @ loadings
        of_wedges = output * self.output_mean + labour * self.labour_mean + loadings @ shifts / 2
        return math.exp(of_wedges + log_pareto_mean(productivity / self.tail, shifts[0]))

    def totals(self, substitution: float, labour_share: float) -> Totals:
        power = substitution - 1
        sales, kept, paid = (
            self.mean(power, power + output, labour - labour_share * power)
            for output, labour in ((0, 0), (1, 0), (1, -1))
        )
        return Totals(sales, kept / sales, paid / sales)

    def efficiency(self, substitution: float, labour_share: float) -> float:
        """Output from given labour, materials and firms, over what they would give unwedged."""
        sales, kept, paid = self.totals(substitution, labour_share)
        gross = (sales / self.mean(substitution - 1)) ** (1 / (substitution - 1))
        return gross / (paid**labour_share * kept ** (1 - labour_share))

    def as_taxes(self) -> dict[str, float]:
        """The standard deviations of τy and τℓ themselves, and their linear correlations with a.

        These are the paper's σ̃ and ρ̃. A correlation is NaN unless both have a positive, finite
        variance.
        """
        found = dict[str, float]()
        for tax, sign, powers in (("output_tax", -1, (1, 0)), ("labour_tax", 1, (0, 1))):
            dispersion = np.dot(powers, (self.output_dispersion, self.labour_dispersion))
            mean = self.mean(0, *powers)
            spread, correlation = mean * math.sqrt(math.expm1(dispersion**2)), math.nan
            if self.tail > 2 and spread > 0:
                of_productivity = math.sqrt(self.tail / (self.tail - 2)) / (self.tail - 1)
                covariance = self.mean(1, *powers) - self.mean(1) * mean
                correlation = sign * covariance / (spread * of_productivity)
            found |= {f"{tax}_spread": spread, f"{tax}_correlation": correlation}
        return found


def by_place(table: pd.DataFrame) -> dict[str, Frictions]:
    """The frictions in each row of a table that has their fields as columns."""
    rows = table[list(Frictions._fields)].itertuples(name=None)
    return {place: Frictions(*values) for place, *values in rows}


def taxes_of(frictions: dict[str, Frictions]) -> pd.DataFrame:
    """The paper's σ̃ and ρ̃, by place."""
    return pd.DataFrame([each.as_taxes() for each in frictions.values()], list(frictions))


def log_pareto_mean(power: float, centre: ArrayLike, spread: float = 1.0) -> Floats:
    """log E[Φ(−z)^−power], for a normal z with each `centre`. It needs power × spread² < 1."""
    centres = np.asarray(centre, float)[..., None]
    # Far out, the integrand is like a normal density of this precision, around `peak`.
    precision = 1 - power * spread**2
    peak = max(0, power * spread * centres.max() / precision)
    nodes = np.arange(-SCORE_REACH, peak + SCORE_REACH / math.sqrt(precision), SCORE_STEP)
    logs = -power * log_ndtr(-(centres + spread * nodes)) - nodes**2 / 2
    return np.logaddexp.reduce(logs, axis=-1) + math.log(SCORE_STEP / math.sqrt(2 * math.pi))


class Types(NamedTuple):
    """A place's types of firm, with a number for each. The labour wedge varies fastest.

    Attributes:
        kept: 1 − τy.
        labour_cost: 1 + τℓ.
        lowest: The least productivity, ξ.
        tail_index: The tail index of sales, θ / (ε − 1).
    """

    mass: Floats
    kept: Floats
    labour_cost: Floats
    lowest: Floats
    tail_index: Floats

    def least_sales(self, substitution: float, labour_share: float) -> Floats:
        """The sales of the least productive firm, in the units of `Totals.sales`."""
        return (self.lowest * self.kept / self.labour_cost**labour_share) ** (substitution - 1)

    def sales(self, substitution: float, labour_share: float) -> Floats:
        """Each type's part of `Totals.sales`."""
        mean_over_least = self.tail_index / (self.tail_index - 1)
        return self.mass * mean_over_least * self.least_sales(substitution, labour_share)

    def totals(self, substitution: float, labour_share: float) -> Totals:
        sales = self.sales(substitution, labour_share)
        weights = sales / sales.sum()
        paid = self.kept / self.labour_cost
        return Totals(float(sales.sum()), float(weights @ self.kept), float(weights @ paid))


def paper_types(frictions: Frictions, substitution: float, least_index: float) -> Types:
    """The types of equation 13, with no tail index below `least_index`."""
    types = _fitted(frictions, 1)
    index = np.clip(types.tail_index / (substitution - 1), least_index, STEEPEST_INDEX)
    return types._replace(tail_index=index)


def matched_types(frictions: Frictions, substitution: float, labour_share: float) -> Types:
    """Types whose `Totals` are those of the distribution itself."""
    types = _fitted(frictions, substitution - 1)
    types = types._replace(tail_index=np.minimum(types.tail_index, STEEPEST_INDEX))
    exact, rough = (each.totals(substitution, labour_share) for each in (frictions, types))
    more_kept, more_paid = exact.kept / rough.kept, exact.paid / rough.paid
    types = types._replace(
        kept=types.kept * more_kept, labour_cost=types.labour_cost * more_kept / more_paid
    )
    more_sales = exact.sales / types.totals(substitution, labour_share).sales
    return types._replace(lowest=types.lowest * more_sales ** (1 / (substitution - 1)))


def _fitted(frictions: Frictions, power: float) -> Types:
    """Types that each have the right mean of a to this power. `tail_index` is that power's."""
    scale_free = dict.fromkeys([*MEANS, "output_dispersion", "labour_dispersion"], 0.0)
    mass, tail_index = _cells(frictions._replace(**scale_free), power)
    output, labour = np.repeat(GRID, len(GRID)), np.tile(GRID, len(GRID))
    kept = np.exp(frictions.output_mean + frictions.output_dispersion * output)
    labour_cost = np.exp(frictions.labour_mean + frictions.labour_dispersion * labour)
    return Types(mass, kept, labour_cost, np.ones(len(mass)), tail_index)


@lru_cache(MOST_REMEMBERED)
def _cells(frictions: Frictions, power: float) -> tuple[Floats, Floats]:
    """The mass and the tail index of each type."""
    within, weights = legendre_nodes(PANEL_NODES)
    scores, weights = (PANELS[:, None] + within - 0.5).ravel(), np.tile(weights, len(PANELS))
    pairs = np.stack(np.meshgrid(scores, scores, indexing="ij"), axis=-1)
    among, with_productivity = frictions.correlations[1:, 1:], frictions.correlations[0, 1:]
    exponent = -np.sum(pairs * (pairs @ np.linalg.inv(among)), axis=-1) / 2
    density = np.outer(weights, weights) * np.exp(np.maximum(exponent, LEAST_LOG_DENSITY))

    # Given both wedges z is normal, and the mean that is wanted depends on its centre alone.
    slopes = np.linalg.solve(among, with_productivity)
    centres, spread = pairs @ slopes, np.sqrt(1 - slopes @ with_productivity)
    knots = np.linspace(PANELS[0], PANELS[-1], SPLINE_KNOTS)
    log_mean = CubicSpline(knots, log_pareto_mean(power / frictions.tail, knots, spread))
    excess = np.expm1(np.maximum(log_mean(np.clip(centres, knots[0], knots[-1])), 1e-12))

    nearest = np.clip(np.rint(scores), GRID[0], GRID[-1]) == GRID[:, None]
    mass, above = ((nearest @ each @ nearest.T).ravel() for each in (density, density * excess))
    return mass / mass.sum(), 1 + mass / above


@dataclass(frozen=True)
class Economy:
    """The places and their frictions. The first has a wage, productivity and amenity of 1.

    Attributes:
        places: By id: `initial_population` and `population` in persons, `output` in any unit of
            money, and the `labour_share` β.
        costs: T, as [destination, origin].
        frictions: By id.
        fixed_costs: `"none"`; `"production"`, for one to operate at all; or `"markets"`, for one
            in each market.
        discretisation: `"matched"` or `"paper"`.
        least_tail_index: A thicker tail of productivity is raised to this many times ε − 1.
        uncertain: The fields of the frictions that have a sampling error.
        reform: What a counterfactual makes of a place's frictions.
    """

    places: pd.DataFrame
    costs: pd.DataFrame
    frictions: dict[str, Frictions]
    substitution: float = 6.0
    fixed_costs: str = "none"
    discretisation: str = "matched"
    least_tail_index: float = 1.2
    uncertain: tuple[str, ...] = ()
    reform: Callable[[Frictions], Frictions] | None = None

    def __post_init__(self) -> None:
        shares = self.places["labour_share"]
        if len(odd := shares.index[~shares.between(1 / self.substitution, 1, "neither")]):
            raise InputError(
                f"The labour share of {listing(odd)} is not between 1/ε and 1: in {odd[0]} it is "
                f"{shares[odd[0]]:.3g}. At or below 1/ε, entry makes itself cheaper without end. "
                "Change options.mean_labour_share or options.substitution."
            )
        least = {place: np.linalg.eigvalsh(x.correlations)[0] for place, x in self.bounded.items()}
        if impossible := [place for place, eigenvalue in least.items() if eigenvalue <= 0]:
            raise InputError(
                f"No distribution has the three correlations of {listing(impossible)}. Make a "
                "smaller change in them."
            )

    @property
    def has_means(self) -> bool:
        """Whether this is the variant of appendix D.2."""
        return any(each.output_mean or each.labour_mean for each in self.frictions.values())

    @property
    def least_tail(self) -> float:
        return self.least_tail_index * (self.substitution - 1)

    @cached_property
    def bounded(self) -> dict[str, Frictions]:
        """The frictions that the equilibrium uses: those of which sales have a mean."""
        return {place: self._used(each) for place, each in self.frictions.items()}

    @cached_property
    def types(self) -> dict[str, Types]:
        return {place: self._types_of(place, each) for place, each in self.bounded.items()}

    def firm_data(self, place: str) -> tuple[Floats, Floats]:
        """The `FIRM_DATA` of a place by type, and their logarithms' slopes in what is uncertain."""
        given = self.frictions[place]
        nudged = (given._replace(**{x: getattr(given, x) + NUDGE}) for x in self.uncertain)
        data = np.stack([self._data_of(place, self._used(x)) for x in (given, *nudged)], axis=-1)
        return data[..., 0], np.log(data[..., 1:] / data[..., :1]) / NUDGE

    def notes(self) -> list[str]:
        """Sentences on the tails that the equilibrium could not take as they are."""
        notes, least = [], self.least_tail_index
        if raised := [place for place, x in self.frictions.items() if x.tail < self.least_tail]:
            notes.append(
                f"In {len(raised)} of {len(self.places)} places ({listing(raised, 3)}), θ is below "
                f"{self.least_tail:g}, and at {self.substitution - 1:g} or less sales would have "
                f"no mean. The equilibrium uses {self.least_tail:g} there, not the estimate. Its "
                "results depend on this floor, so try another options.least_tail_index."
            )
        if self.discretisation == "paper":
            floored = sum(int((types.tail_index == least).sum()) for types in self.types.values())
            notes.append(f"{floored:,} types of firms have the least tail index, {least:g}.")
        return notes

    def _used(self, frictions: Frictions) -> Frictions:
        frictions = self.reform(frictions) if self.reform else frictions
        return frictions._replace(tail=max(frictions.tail, self.least_tail))

    def _types_of(self, place: str, frictions: Frictions) -> Types:
        if self.discretisation == "paper":
            return paper_types(frictions, self.substitution, self.least_tail_index)
        return matched_types(frictions, self.substitution, self.places["labour_share"][place])

    def _data_of(self, place: str, frictions: Frictions) -> Floats:
        technology = self.substitution, (beta := self.places["labour_share"][place])
        is_exact = self.discretisation == "matched"
        totals = (frictions if is_exact else self._types_of(place, frictions)).totals(*technology)
        if not (materials := (1 - beta) * totals.kept) < 1:
            raise InputError(
                f"The firms of {place} are so subsidised that they would spend {materials:.3g} "
                "times their sales on materials, which leaves no income and no equilibrium. Raise "
                "options.least_tail_index, or list the place in options.exclude."
            )
        if self.fixed_costs == "none":  # One type with the place's totals then stands for all.
            return np.array([[totals.sales], [totals.kept], [totals.kept / totals.paid]])
        types = self._types_of(place, frictions)
        dearness = types.labour_cost**beta
        handicap = dearness / (types.kept * types.least_sales(*technology))
        own = types.sales(*technology), types.kept, types.labour_cost, types.tail_index
        return np.array([*own, types.mass * dearness, handicap])
