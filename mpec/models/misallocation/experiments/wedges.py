"""Smaller frictions everywhere: section 5.1 and appendix D.2."""

import pandas as pd

import mpec
from mpec.models.misallocation.distribution import Frictions
from mpec.models.misallocation.economy import Economy
from mpec.models.misallocation.experiments.reforms import Reform, baseline_of, with_frictions
from mpec.models.misallocation.moments import WEDGES
from mpec.models.misallocation.paper import Paper

PARTS = {"both": WEDGES, "output": ("output",), "labour": ("labour",)}


def less_dispersion(economy: Economy, paper: Paper, lab: mpec.Lab) -> mpec.Bundle:
    """Lower the standard deviations of the log wedges by a step, together and one at a time."""
    return _by_wedge(economy, paper, lab, "dispersion")


def less_correlation(economy: Economy, paper: Paper, lab: mpec.Lab) -> mpec.Bundle:
    """Move the wedges' correlations with productivity a step towards zero."""
    return _by_wedge(economy, paper, lab, "correlation")


def smaller_means(economy: Economy, paper: Paper, lab: mpec.Lab) -> mpec.Bundle:
    """Move the means of the log wedges a step towards zero, if they were estimated."""
    if not economy.has_means:
        raise mpec.InputError(
            f"In {lab.result.folder} the log wedges have a mean of zero already. Estimate with "
            "--set options.means=true."
        )
    return _by_wedge(economy, paper, lab, "mean")


def no_wedges(economy: Economy, paper: Paper, lab: mpec.Lab) -> mpec.Experiment:
    """Remove every wedge."""
    efficient = {place: Frictions(each.tail) for place, each in economy.frictions.items()}
    change = with_frictions(economy, efficient)
    return baseline_of(lab, lab.result.model).run(change, jump=lab.may_jump)


def _by_wedge(economy: Economy, paper: Paper, lab: mpec.Lab, kind: str) -> mpec.Bundle:
    reform, baseline = Reform.of(lab), baseline_of(lab, lab.result.model)
    results = {
        part: baseline.run(reform.change(economy, kind, wedges), jump=lab.may_jump)
        for part, wedges in PARTS.items()
    }
    rows = {f"{kind} of {part}": reform.elasticities(result) for part, result in results.items()}
    sources = reform.sources(economy, "section 5.1")
    table = paper.beside(pd.DataFrame(rows).T.rename_axis("change"), *sources)
    title = "Elasticities" if reform.proportional else "Semi-elasticities"
    tables = {"elasticities": (f"{title}: a gain from the reform is negative", table)}
    return mpec.Bundle(results.pop("both"), results, tables)
