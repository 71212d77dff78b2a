"""The cities model in a report."""

from collections.abc import Iterator

import pandas as pd

import mpec

DOTS = "A dot's area is the city's population."
# With fewer cities, a cloud of points says less than the table does.
FEWEST = 5


def figures(result: "mpec.ResultView") -> Iterator["mpec.Chart"]:
    assert result.model is not None
    cities = list(result.model.pyomo.cities)
    places = result.places.reindex(cities)
    before = result.table("inputs/places.csv").set_index("id")["population"].reindex(cities)
    people, growth = places["population"], 100 * (places["population"] / before - 1)
    real_wage = places["real_wage"] / (places["real_wage"] * people).sum() * people.sum()
    growth_label, wage_label = "change in population, %", "real wage, national mean = 1"

    if result.atlas:
        yield mpec.Chart(
            "Where people move",
            result.map(growth, growth_label, centre=0, sizes=people),
            f"From the initial populations to the equilibrium. {DOTS}",
        )
        yield mpec.Chart("Real wages", result.map(real_wage, wage_label, sizes=people), DOTS)
        staying = result.map(100 * places["stay_rate"], "stay rate, %", sizes=people)
        yield mpec.Chart("Who stays", staying, f"The share of a city's people who stay. {DOTS}")
        yield from _barriers(result, people)

    axes = result.axes("initial population", growth_label)
    axes.set_xscale("log")
    axes.axhline(0, color="grey", linewidth=0.8)
    yield mpec.Chart("Growth by city size", result.scatter(before, growth, axes))
    if len(cities) >= FEWEST:
        axes = result.axes("population", wage_label)
        axes.set_xscale("log")
        yield mpec.Chart("Real wage by city size", result.scatter(people, real_wage, axes))


def _barriers(result: "mpec.ResultView", people: pd.Series) -> Iterator["mpec.Chart"]:
    estimates = result.parameters["estimate"]
    barriers = estimates.filter(regex=r"^barrier\.").rename(lambda name: name.partition(".")[2])
    if len(barriers) > len(people) / 2:
        figure = result.map(barriers, "barrier", sizes=people)
        caption = f"The factor on the cost of moving into each city. {DOTS}"
        yield mpec.Chart("Barriers to entry", figure, caption, "estimates")
