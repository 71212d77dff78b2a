"""The misallocation model in a report."""

from collections.abc import Iterator

import pandas as pd

from mpec.models.misallocation.economy import WEDGES
from mpec.study.figures import Chart, ResultView


def figures(result: ResultView) -> Iterator[Chart]:
    """Charts of each place's frictions, of their recovery, and of what they cost."""
    frictions = result.table("frictions.csv").set_index("id")
    for wedge in WEDGES:
        spread, link = (frictions[f"{wedge}_tax_{name}"] for name in ("spread", "correlation"))
        if link.notna().any():
            axes = result.axes("standard deviation of the tax", "its correlation with productivity")
            caption = "Among all entrants, surveyed or not, as in the paper's Figure 1."
            figure = result.scatter(spread, link, axes)
            yield Chart(f"{wedge.capitalize()} frictions by place", figure, caption, "estimates")
    if "true_tail" in frictions:
        yield _recovery(result, frictions)

    loss, label = frictions["productivity_loss_pct"], "productivity lost to wedges, %"
    caption = "Output from given labour, materials and firms, against what no wedges would give."
    axes = result.axes("real wage", label)
    axes.set(xscale="log")
    figure = result.scatter(result.places["real_wage"], loss, axes)
    yield Chart("Misallocation and real wages", figure, caption)
    if result.atlas:
        figure = result.map(loss, label, sizes=result.places["population"])
        yield Chart("Where misallocation costs most", figure, caption)


def _recovery(result: ResultView, frictions: pd.DataFrame) -> Chart:
    suffix = "_std_error"
    names = [name.removesuffix(suffix) for name in frictions if name.endswith(suffix)]
    misses = [(frictions[x] - frictions[f"true_{x}"]) / frictions[x + suffix] for x in names]
    axes = result.axes("estimate less truth, in standard errors")
    for row, each in enumerate(misses):
        axes.plot(each, [row] * len(each), "|", color="C0", alpha=0.5, markersize=12)
    axes.axvspan(-1.96, 1.96, color="0.9", zorder=0)
    axes.set_yticks(range(len(names)), [name.replace("_", " ") for name in names])
    inside = (pd.concat(misses).dropna().abs() < 1.96).mean()
    caption = f"A mark for each place. {inside:.1%} lie in the band, where 95% should."
    return Chart("The simulated firms' parameters, recovered", axes, caption, "estimates")
