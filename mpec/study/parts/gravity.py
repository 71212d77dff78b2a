"""A gravity equation within a larger model, to estimate how flows fall with time or distance.

    flow(o, d) = origin_effect(o) destination_effect(d) cost(o, d)^−decay

PPML's first-order conditions for the effects say that the flows add up to the data's at each end.
So the effects are backed out of those totals, and only the decay is a parameter. Errors are
clustered by pair of places, since what joins two places serves both directions.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy.sparse import csr_array

from mpec.algebra.templates import Array, Formula, templates
from mpec.arrays import Indices
from mpec.equilibrium.inversion import Inversion
from mpec.errors import InputError, counted
from mpec.estimation.likelihoods import Poisson
from mpec.study.inputs import Inputs
from mpec.study.parts.fixed_effects import connected_groups

__all__ = ["gravity_equation", "partners"]

# Where flows are local, Newton's method turns a small miss in each total into a vast step across a
# large country. So many rounds leave little of it.
FITTING_ROUNDS = 300


def gravity_equation(
    m: Any, inputs: Inputs, flows: pd.DataFrame, decay: Any, table: str, column: str
) -> tuple[Poisson, list[Inversion]]:
    """The likelihood of the flows between different places, and the inversions that it needs.

    Args:
        m: The Pyomo model, which gains the block `gravity`.
        inputs: The run's data.
        flows: A matrix from `inputs.matrix`, with origins as rows. Its zeros are kept.
        decay: The Var to estimate.
        table: The table of costs, whose keys have the names of the axes of `flows`.
        column: Its column of costs. A pair with none, or with `inf`, is left out.
    """
    ends = str(flows.index.name), str(flows.columns.name)
    costs = inputs.matrix(table, *ends, column, unlisted="missing", positive=True, diagonal=False)
    sample = flows.where(np.isfinite(costs))
    is_unused = (flows > 0) & sample.isna() & ~np.eye(len(flows), dtype=bool)
    if unused := int(is_unused.to_numpy().sum()):
        inputs.note_once(f"The estimate leaves out {counted(unused, 'flow')} with no {column}.")
    # A place with only zeros is fitted exactly whatever the decay is, and has no effect to find.
    sample = sample.loc[sample.sum(axis=1) > 0, sample.sum(axis=0) > 0]
    if sample.empty:
        raise InputError(
            f"{inputs.path(table)} has no {column} for any two places with a flow between them. "
            "Give those, or remove the table."
        )
    costs = costs.reindex_like(sample).where(sample.notna())
    # In this unit the effects stay near the size of the flows as the decay moves.
    costs /= np.exp(np.nansum(sample * np.log(costs)) / np.nansum(sample))

    m.gravity = g = pyo.Block()
    g.origins, g.destinations = (pyo.Set(initialize=list(ids)) for ids in sample.axes)
    g.cost = Array(g.origins, g.destinations, values=costs)
    anchors = _anchors(sample)
    push, pull = _starting_effects(sample, costs**-decay.value, anchors)
    g.origin_effect = pyo.Var(g.origins, within=pyo.PositiveReals, initialize=push)
    g.destination_effect = pyo.Var(g.destinations, within=pyo.PositiveReals, initialize=pull)
    for destination in sample.columns[np.unique(anchors)]:
        g.destination_effect[destination].fix()

    def flow(m: Any, o: str, d: str) -> Any:
        g = m.gravity
        return g.origin_effect[o] * g.destination_effect[d] * g.cost[o, d] ** -decay

    onward, back = partners(sample.notna())
    with templates():
        g.leaving = Formula(g.origins, rule=lambda _, o: sum(flow(m, o, d) for d in onward[o]))
        g.arriving = Formula(g.destinations, rule=lambda _, d: sum(flow(m, o, d) for o in back[d]))
    observed = sample.stack().dropna()
    both_ways = pd.Series([str(sorted(pair)) for pair in observed.index], observed.index)
    return Poisson(flow, observed, name="flows", clusters=both_ways), [
        Inversion(g.origin_effect, g.leaving, sample.sum(axis=1)),
        Inversion(g.destination_effect, g.arriving, sample.sum(axis=0)),
    ]


def partners(linked: pd.DataFrame) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The columns that are `linked` to each row of that matrix of truths, and the reverse."""

    def by_row(table: pd.DataFrame) -> dict[str, list[str]]:
        rows = zip(table.index, table.to_numpy(), strict=True)
        return {label: table.columns[row].tolist() for label, row in rows}

    return by_row(linked), by_row(linked.T)


def _starting_effects(
    sample: pd.DataFrame, ease: pd.DataFrame, anchors: Indices
) -> tuple[Any, Any]:
    """By proportional fitting. The `anchors` keep their first values, as stored results have."""
    leaving, arriving = (sample.sum(axis=axis).to_numpy() for axis in (1, 0))
    matrix = csr_array(ease.fillna(0).to_numpy())
    turned, push = matrix.T, leaving / ease.sum(axis=1)
    first = pull = arriving / (push @ ease.fillna(0)).to_numpy()
    for _ in range(FITTING_ROUNDS):
        pull = arriving / (turned @ (leaving / (matrix @ pull)))
    pull = pull / pull[anchors] * first[anchors]
    push = leaving / (matrix @ pull)
    return dict(zip(sample.index, push, strict=True)), dict(zip(sample.columns, pull, strict=True))


def _anchors(sample: pd.DataFrame) -> Indices:
    """For each destination, the position of the largest that pairs join it to, as on its island.

    Only products of effects matter, so each such group needs a normalisation of its own.
    """
    groups = connected_groups(*np.nonzero(sample.notna().to_numpy()))
    arriving = sample.sum(axis=0).reset_index(drop=True)
    return arriving.groupby(groups[len(sample) :]).transform("idxmax").to_numpy(int)
