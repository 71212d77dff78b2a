"""Estimate the standard deviations of Gaussian tables, in turns with the parameters."""

import numpy as np

from mpec.arrays import Floats
from mpec.equilibrium.solution import Status
from mpec.estimation.fit import Fit
from mpec.estimation.likelihood import Gaussian
from mpec.estimation.search import Search, Stopped

MOST_TURNS = 100
SETTLED = 1e-7
# Errors this far below the size of the data are rounding.
EXACT = 1e-9


def settle_scales(search: Search, *, certify: bool = False) -> None:
    """Go on with a finished search until every estimated standard deviation is the likeliest."""
    for _ in range(MOST_TURNS):
        before = search.problem.fit
        if search.stopped or not any(map(_is_estimated, before.likelihoods)):
            return
        fit = with_likeliest_scales(before, search.point)
        if fit is None:
            search.stopped = Stopped(
                "A Gaussian table is fitted exactly, so the standard deviation of its errors "
                "cannot be estimated. Give its std.",
                Status.NOT_IDENTIFIED,
            )
            return
        changes = [
            abs(np.log(new.std[0] / old.std[0]))
            for new, old in zip(fit.likelihoods, before.likelihoods, strict=True)
            if isinstance(new, Gaussian) and isinstance(old, Gaussian)
        ]
        search.take_up(fit)
        # Alone, a table has the same optimum at any scale.
        if max(changes) < SETTLED or (len(fit.tables) == 1 and fit.data.empty):
            return
        search.refine(certify=certify)
    search.stopped = Stopped("The standard deviation of a Gaussian table did not settle. Give it.")


def with_likeliest_scales(fit: Fit, point: Floats) -> Fit | None:
    """None if a table that needs its errors has none."""
    likelihoods = fit.likelihoods
    for number, table in enumerate(fit.at(point).tables):
        if isinstance(each := table.likelihood, Gaussian) and each.estimates_std:
            std = each.likeliest_std(table.predictions)
            if not std > EXACT * (1 if each.in_logs else np.abs(each.observed).mean()):
                return None
            likelihoods[number] = each.with_std(std)
    return fit.changed(likelihoods=likelihoods)


def _is_estimated(likelihood: object) -> bool:
    return isinstance(likelihood, Gaussian) and likelihood.estimates_std
