"""The 17 moments of a place's surveyed firms, in a sample and in the model.

All are of logarithms: of revenue, of 1 − τy (`output`) and of 1 + τℓ (`labour`). So a ratio of
percentiles is a difference, which stays defined where a log wedge changes sign. Appendix D.2 adds
the means of the two wedges.

A survey covers the share p of firms with the largest revenue, whose logarithm is a constant plus

    x = (ε − 1) (log a + log(1 − τy) − β log(1 + τℓ)).

Given the productivity score z, x and the two log wedges are jointly normal. So the moments of the
firms above a cutoff have closed forms at each z, and z is integrated out by the trapezoid rule. The
cutoff and the percentiles are unknowns, each with an equation: so many firms lie above it. Nothing
is drawn or sorted, and the moments are smooth in the parameters.
"""

import math
from collections.abc import Mapping
from functools import cache
from itertools import combinations, combinations_with_replacement, pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.special import log_ndtr, ndtri

from mpec.algebra.templates import templates
from mpec.arrays import Indices
from mpec.equilibrium.model import Model
from mpec.errors import InputError
from mpec.models.misallocation.economy import WEDGES
from mpec.study.parts.quadrature import even_nodes, legendre_nodes, normal_cdf, normal_pdf

MEASURES = ("revenue", *WEDGES)
PERCENTILES = (10, 25, 50, 75, 90)
# A variance of logarithms below this is no variance.
LEAST_VARIANCE = 1e-16
# The range of the nodes in z, and the number of nodes for the bivariate normal.
LOWEST_SCORE, HIGHEST_SCORE, ARC_NODES = -6.0, 7.0, 16
# At 1, the wedges would have no variance given z.
STRONGEST_CORRELATION = 0.98
# How far a share of the surveyed firms may move when the nodes are moved by half a step.
MOST_NODE_ERROR = 1e-4
# A cutoff in log revenue that no firm falls below.
NO_CUTOFF = -100.0
# Added to the log wedges. With no selection their medians would be zero, which is slow to verify.
ORIGIN = 1.0


def _named_moments(
    percentile: Any, mean: Any, covariance: Any, *, with_means: bool
) -> Mapping[str, Any]:
    """The moments, from numbers or Pyomo components by measure, then by percentile or measure."""
    found = {
        f"{each}_{high}_to_{low}": percentile[each, high] - percentile[each, low]
        for each in MEASURES
        for low, high in pairwise(PERCENTILES)
    }
    spread = {each: covariance[each, each] ** 0.5 for each in MEASURES}
    found |= {f"{wedge}_spread": spread[wedge] for wedge in WEDGES}
    for one, other in combinations(MEASURES, 2):
        found[f"{one}_with_{other}"] = covariance[one, other] / (spread[one] * spread[other])
    return found | {f"{wedge}_average": mean[wedge] for wedge in WEDGES if with_means}


def sample_moments(firms: pd.DataFrame, counts: Indices, *, with_means: bool) -> Mapping[str, Any]:
    """The moments of `firms`, with a column of logarithms for each measure, in several redraws.

    Each of those is a row of `counts`, which says how often each firm is drawn.
    """
    logs = {each: firms[each].to_numpy() for each in MEASURES}
    if flat := [each for each, x in logs.items() if x.var() < LEAST_VARIANCE]:
        raise InputError(f"Every firm has the same {flat[0]} measure, so there is nothing to fit.")
    sizes, centred = counts.sum(axis=1), {each: x - x.mean() for each, x in logs.items()}
    shares = counts / sizes[:, None]
    shift = {each: shares @ x for each, x in centred.items()}
    covariance = {
        (j, k): (shares @ (centred[j] * centred[k]) - shift[j] * shift[k]) * sizes / (sizes - 1)
        for j, k in combinations_with_replacement(MEASURES, 2)
    }
    # The ranks of the percentiles, with the redraws laid end to end.
    ranks, part = np.divmod(np.outer(PERCENTILES, sizes - 1) / 100 + sizes.cumsum() - sizes, 1)
    percentile = dict[tuple[str, int], Any]()
    for each, x in logs.items():
        reached = counts.take(order := x.argsort(), axis=1).cumsum()
        low, high = x[order[reached.searchsorted([ranks, ranks + 1], "right") % len(x)]]
        percentile |= zip(product([each], PERCENTILES), low + part * (high - low), strict=True)
    mean = {each: shift[each] + x.mean() for each, x in logs.items()}
    return _named_moments(percentile, mean, covariance, with_means=with_means)


def selection_model(
    share: float, labour_share: float, substitution: float, step: float, *, with_means: bool
) -> Model:
    """The model of the largest `share` of firms. `step` is the trapezoid rule's.

    Places share one, so that it is compiled once: the next call changes its data.
    """
    model = _selection_model(share < 1, substitution, step, with_means)
    model.pyomo.share, model.pyomo.labour_share = share, labour_share
    return model


@cache
def _selection_model(has_cutoff: bool, substitution: float, step: float, with_means: bool) -> Model:
    m = pyo.ConcreteModel(name="selection")
    m.measures, m.wedges = pyo.Set(initialize=MEASURES), pyo.Set(initialize=WEDGES)
    m.percentiles = pyo.Set(initialize=PERCENTILES)
    m.share, m.labour_share = (pyo.Param(initialize=0.5, mutable=True) for _ in range(2))
    _declare_parameters(m, with_means)
    _declare_nodes(m, step)
    _declare_normals(m, substitution)
    with templates():
        _declare_cutoff(m, has_cutoff)
        _declare_means(m)
        _declare_percentiles(m)

    pairs = combinations_with_replacement(MEASURES, 2)
    covariance = {(j, k): m.product[j, k] - m.average[j] * m.average[k] for j, k in pairs}
    mean = {wedge: m.location[wedge] + m.average[wedge] - ORIGIN for wedge in WEDGES}
    return Model(
        m,
        parameters=[m.theta, m.dispersion, m.loading, m.partial_correlation, m.location],
        moments=_named_moments(m.percentile, mean, covariance, with_means=with_means),
        checks=[m.enough_nodes],
    )


def frictions_of(m: Any) -> dict[str, Any]:
    """The fields of `Frictions` that are estimated, as expressions."""

    def kendall(correlation: Any) -> Any:
        return 2 / math.pi * pyo.asin(correlation)

    rest = math.prod(pyo.sqrt(1 - m.loading[wedge] ** 2) for wedge in WEDGES)
    between = m.loading["output"] * m.loading["labour"] + m.partial_correlation * rest
    found = {"tail": m.theta, "wedge_correlation": kendall(between)}
    for wedge in WEDGES:
        found[f"{wedge}_dispersion"] = m.dispersion[wedge]
        found[f"{wedge}_correlation"] = kendall(m.loading[wedge])
        if not m.location[wedge].fixed:
            found[f"{wedge}_mean"] = m.location[wedge]
    return found


def guess_unknowns(m: Any, share: float, substitution: float) -> None:
    """Set the cutoff and the percentiles to what they would be if wedges had no part in revenue."""
    slope = (substitution - 1) / m.theta.value
    if not m.cutoff.fixed:
        m.cutoff.value = -slope * math.log(share)
    for level in PERCENTILES:
        m.percentile["revenue", level].value = -slope * math.log(share * (1 - level / 100))
        for wedge in WEDGES:
            m.percentile[wedge, level] = ORIGIN + m.dispersion[wedge].value * ndtri(level / 100)


def _declare_parameters(m: Any, with_means: bool) -> None:
    limits = (-STRONGEST_CORRELATION, STRONGEST_CORRELATION)
    m.theta = pyo.Var(within=pyo.PositiveReals, initialize=1.0, doc="θ")
    m.dispersion = pyo.Var(m.wedges, within=pyo.PositiveReals, initialize=1.0, doc="σ")
    m.location = pyo.Var(m.wedges, initialize=0.0, doc="μ")
    # Unlike three plain correlations, these give a valid matrix anywhere within their bounds.
    m.loading = pyo.Var(m.wedges, bounds=limits, initialize=0.0, doc="A wedge's correlation with z")
    m.partial_correlation = pyo.Var(bounds=limits, initialize=0.0, doc="The wedges', given z")
    if not with_means:
        m.location.fix()


def _declare_nodes(m: Any, step: float) -> None:
    """The odd nodes and the even ones are each a rule with this step, and check each other."""
    scores, weights = even_nodes(step / 2, LOWEST_SCORE, HIGHEST_SCORE)
    m.all_nodes = pyo.RangeSet(0, len(scores) - 1)
    m.nodes, m.between = (pyo.Set(initialize=range(first, len(scores), 2)) for first in (0, 1))
    m.arcs = pyo.RangeSet(0, ARC_NODES - 1)

    def data(over: Any, values: Any) -> Any:
        return pyo.Param(over, initialize=dict(enumerate(values.tolist())))

    m.score, m.weight = data(m.all_nodes, scores), data(m.all_nodes, 2 * weights)
    m.exponential = data(m.all_nodes, -log_ndtr(-scores))
    m.arc, m.arc_weight = (data(m.arcs, values) for values in legendre_nodes(ARC_NODES))


def _declare_normals(m: Any, substitution: float) -> None:
    """The measures' means and covariances, given z. The wedges' own means μ move no rank."""
    power = substitution - 1
    exposure = {"revenue": (power, -power * m.labour_share), "output": (1, 0), "labour": (0, 1)}
    output, labour = (m.dispersion[k] * pyo.sqrt(1 - m.loading[k] ** 2) for k in WEDGES)

    @m.Expression(m.measures)
    def trend(m: Any, k: str) -> Any:
        pairs = zip(exposure[k], WEDGES, strict=True)
        return sum(weight * m.dispersion[wedge] * m.loading[wedge] for weight, wedge in pairs)

    @m.Expression(m.measures, m.measures)
    def noise(m: Any, j: str, k: str) -> Any:
        (a, b), (c, d) = exposure[j], exposure[k]
        crossed = (a * d + b * c) * m.partial_correlation * output * labour
        return a * c * output**2 + b * d * labour**2 + crossed

    m.spread = pyo.Expression(m.measures, rule=lambda m, k: pyo.sqrt(m.noise[k, k]))
    m.pull = pyo.Expression(
        m.measures, rule=lambda m, k: m.noise[k, "revenue"] / m.spread["revenue"]
    )

    @m.Expression(m.measures, m.all_nodes)
    def centre(m: Any, k: str, n: int) -> Any:
        rest = power * m.exponential[n] / m.theta if k == "revenue" else ORIGIN
        return m.trend[k] * m.score[n] + rest


def _margin(m: Any, k: Any, n: Any, level: Any) -> Any:
    """How far the measure k lies above `level`, in standard deviations, at the node n."""
    return (m.centre[k, n] - level) / m.spread[k]


def _share_above(m: Any, revenue: Any, nodes: Any) -> Any:
    return sum(m.weight[n] * normal_cdf(_margin(m, "revenue", n, revenue)) for n in nodes)


def _declare_cutoff(m: Any, has_cutoff: bool) -> None:
    m.cutoff = pyo.Var(initialize=NO_CUTOFF)
    if has_cutoff:
        m.surveyed = pyo.Constraint(expr=pyo.log(_share_above(m, m.cutoff, m.nodes) / m.share) == 0)
    else:
        m.cutoff.fix()
    m.margin = pyo.Expression(m.nodes, rule=lambda m, n: _margin(m, "revenue", n, m.cutoff))
    m.chance = pyo.Expression(m.nodes, rule=lambda m, n: normal_cdf(m.margin[n]))
    m.density = pyo.Expression(m.nodes, rule=lambda m, n: normal_pdf(m.margin[n]))


def _declare_means(m: Any) -> None:
    """The means of the measures and of their products, by the formulas for a truncated normal."""
    m.pairs = pyo.Set(initialize=list(combinations_with_replacement(MEASURES, 2)))
    m.average, m.product = pyo.Var(m.measures, initialize=0.0), pyo.Var(m.pairs, initialize=1.0)

    @m.Constraint(m.measures)
    def first_moment(m: Any, k: str) -> Any:
        def at(n: int) -> Any:
            return m.centre[k, n] * m.chance[n] + m.pull[k] * m.density[n]

        return m.average[k] == sum(m.weight[n] * at(n) for n in m.nodes) / m.share

    @m.Constraint(m.pairs)
    def second_moment(m: Any, j: str, k: str) -> Any:
        def at(n: int) -> Any:
            whole = m.centre[j, n] * m.centre[k, n] + m.noise[j, k]
            edge = m.centre[j, n] * m.pull[k] + m.pull[j] * (
                m.centre[k, n] - m.pull[k] * m.margin[n]
            )
            return whole * m.chance[n] + edge * m.density[n]

        return m.product[j, k] == sum(m.weight[n] * at(n) for n in m.nodes) / m.share


def _declare_percentiles(m: Any) -> None:
    m.percentile = pyo.Var(m.measures, m.percentiles, initialize=0.0)
    m.above = pyo.Expression(m.percentiles, rule=lambda m, level: m.share * (1 - level / 100))
    m.angle = pyo.Expression(m.wedges, rule=lambda m, k: pyo.asin(m.pull[k] / m.spread[k]))
    m.sine = pyo.Expression(m.wedges, m.arcs, rule=lambda m, k, t: pyo.sin(m.angle[k] * m.arc[t]))

    def log_miss(level: int, nodes: Any) -> Any:
        return pyo.log(_share_above(m, m.percentile["revenue", level], nodes) / m.above[level])

    m.revenue_percentile = pyo.Constraint(
        m.percentiles, rule=lambda m, x: log_miss(x, m.nodes) == 0
    )
    m.enough_nodes = pyo.Constraint(
        m.percentiles,
        rule=lambda m, level: log_miss(level, m.between) ** 2 / MOST_NODE_ERROR**2 <= 1,
        doc="The wedges explain too little of revenue for the nodes to resolve.",
    )
    m.enough_nodes.deactivate()

    @m.Constraint(m.wedges, m.percentiles)
    def wedge_percentile(m: Any, k: str, level: int) -> Any:
        """The bivariate normal is the product of its margins, plus Sheppard's integral."""

        def own(n: int) -> Any:
            return _margin(m, k, n, m.percentile[k, level])

        def along_arc(n: int, t: int) -> Any:
            x, y, sine = own(n), m.margin[n], m.sine[k, t]
            return m.arc_weight[t] * pyo.exp((x * y * sine - (x**2 + y**2) / 2) / (1 - sine**2))

        apart = sum(m.weight[n] * normal_cdf(own(n)) * m.chance[n] for n in m.nodes)
        linked = sum(m.weight[n] * along_arc(n, t) for n in m.nodes for t in m.arcs)
        return (apart + m.angle[k] / (2 * math.pi) * linked) / m.above[level] == 1
