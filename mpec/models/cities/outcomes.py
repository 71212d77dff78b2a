"""The table of places that a reader sees, and the way back from it to the model."""

import pandas as pd
import pyomo.environ as pyo

from mpec import Model
from mpec.algebra import evaluate
from mpec.models.cities.economy import Economy

COLUMNS = ("population", "wage", "price_n", "price_t", "real_wage", "stay_rate")


def outcomes(model: Model, economy: Economy) -> pd.DataFrame:
    """By place, with population in persons. The rest of the world keeps all of its people."""
    m = model.pyomo
    columns = [dict(m.component(name).items()) for name in COLUMNS]
    cells = [column.get(place, 1.0) for place in economy.places for column in columns]
    values = evaluate(cells).reshape(-1, len(COLUMNS))
    table = pd.DataFrame(values, pd.Index(economy.places, name="id"), COLUMNS)
    table["population"] *= economy.national_population
    if economy.world:
        table.loc[economy.world.id, "population"] = economy.world.population
    return table


def load_outcomes(model: Model, economy: Economy, table: pd.DataFrame) -> None:
    """Put the unknowns in `table` into the model."""
    shares = table.assign(population=table["population"] / economy.national_population)
    for name, column in shares.items():
        unknown = model.pyomo.component(name)
        for place in unknown if unknown.ctype is pyo.Var else ():
            if not unknown[place].fixed:
                unknown[place].set_value(float(column[place]), skip_validation=True)
