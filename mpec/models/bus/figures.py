"""The bus model in a report."""

from collections.abc import Iterator

import numpy as np

import mpec

# Few engines are replaced in any one state, so the data are pooled over this many.
POOLED = 10


def figures(result: "mpec.ResultView") -> Iterator["mpec.Chart"]:
    states = result.places.rename(int).sort_index()
    axes = result.axes("mileage state", "chance of replacement in a month, %")
    axes.plot(states.index, 100 * states["replacement_chance"], label="model")
    if not result.has("fitted/choices.csv"):
        yield mpec.Chart("When engines are replaced", axes)
    else:
        cells = result.table("fitted/choices.csv")
        months = cells.pivot(index="state", columns="choice", values="data")
        months = months.assign(all=months["keep"] + months["replace"])
        months = months.assign(mileage=months.index * months["all"])
        pooled = months.groupby(months.index // POOLED).sum()
        share = pooled["replace"] / pooled["all"]
        error = np.sqrt(share * (1 - share) / pooled["all"])
        mileage = pooled["mileage"] / pooled["all"]
        axes.errorbar(mileage, 100 * share, 100 * error, fmt="o", linewidth=1, label="data")
        axes.legend(loc="upper left")
        caption = f"The data are pooled over {POOLED} states, with one binomial standard error."
        yield mpec.Chart("When engines are replaced", axes, caption, "fit")

    axes = result.axes("mileage state", "value, less that of a new engine")
    axes.plot(states.index, states["value"])
    caption = "The solution of the Bellman equation, EV(x) − EV(0)."
    yield mpec.Chart("The value of going on", axes, caption)
