"""Firms and sales of land, drawn from the figures that Fei (2020) prints.

Firms are drawn one by one, as in its appendix B.2. Sales come from columns 3 and 4 of its Table 2,
and from its summary of the buyers. It prints neither the fixed effects nor the residuals of those
regressions, so they are chosen here.
"""

import math

import numpy as np
import pandas as pd

from mpec.arrays import Floats
from mpec.models.land.data import FirmSurvey, Measurement, read_shares
from mpec.models.land.economy import Economy, size_classes
from mpec.models.land.sales import CONTROLS, EQUITY, KEYS, price_table
from mpec.study.inputs import Inputs
from mpec.study.parts.options import within

GROUPS = {"city": 200, "industry": 200, "use": 18}
MARKET, NON_MARKET = ["auction", "tender", "listing"], ["direct", "agreement"]
EFFECT_SPREAD, RESIDUAL_SPREAD = 0.4, 0.8


def simulated_survey(
    inputs: Inputs, printed: pd.DataFrame, measurement: Measurement, seed: int
) -> tuple[FirmSurvey, pd.DataFrame]:
    """The survey of simulated firms, and their true parameters by sector."""
    shares = read_shares(inputs, "printed_sectors")
    truth = true_parameters(printed, within(inputs, "wedge_correlation", 0.5, -0.5, 1))
    truth["efficiency_spread"] = within(inputs, "efficiency_spread", 0.5, 0)
    largest = within(inputs, "largest_city", 100.0, 1)
    economy = Economy(shares, size_classes(largest, measurement.classes), measurement.constants)
    counts = (printed["firms"] * within(inputs, "sample_factor", 1.0, 0, 100)).round()

    def drawn() -> pd.DataFrame:
        random, tables = np.random.default_rng(seed), []
        for sector, count in counts.items():
            firms = simulate_firms(truth.loc[sector], economy, int(count), random)
            unit = np.exp(printed["log_value_added"][sector] - np.log(firms["value_added"]).mean())
            firms[["value_added", "wage_bill"]] *= unit
            firms[["capital", "land"]] *= unit / measurement.rental_rate
            tables.append(firms)
        return pd.concat(tables, ignore_index=True)

    firms = inputs.kept("simulated_firms", drawn)
    inputs.notes.append(
        f"The {len(firms):,} firms are simulated from the parameters printed in Fei (2020). No "
        "result here is evidence about China."
    )
    survey = measurement.survey(measurement.with_wedges(firms, shares), shares)
    survey.require_every_quartile("Raise options.sample_factor, to simulate more firms.")
    return survey, truth


def true_parameters(printed: pd.DataFrame, correlation: float) -> pd.DataFrame:
    """Log-normal wedges with the printed means and deviations, any two with this correlation."""
    truth = printed[["agglomeration", "complementarity"]].copy()
    for name, sign in (("capital", 1), ("output", -1), ("land", 1)):
        level = 1 + sign * printed[f"{name}_tax"]
        variance = np.log1p((printed[f"{name}_tax_deviation"] / level) ** 2)
        truth[f"{name}_mean"], truth[f"{name}_spread"] = np.log(level) - variance / 2, variance**0.5
    slope = correlation / (1 + correlation)
    for name in ("capital", "output"):
        truth[f"land_on_{name}"] = slope * truth["land_spread"] / truth[f"{name}_spread"]
        truth[f"productivity_on_{name}"] = 0.0
    truth["land_spread"] *= math.sqrt(1 - 2 * slope * correlation)
    return truth.assign(wedge_correlation=correlation, land_on_size=0.0, productivity_on_land=0.0)


def simulate_firms(
    truth: pd.Series, economy: Economy, count: int, random: np.random.Generator
) -> pd.DataFrame:
    """Firms of the sector `truth.name`. `capital` and `land` are rents, without the wedges."""
    given, shares = economy.constants, economy.sectors.loc[truth.name]
    alpha, beta, gamma = shares["capital_share"], shares["labour_share"], shares["land_share"]
    sizes = np.repeat(economy.classes["size"].to_numpy(), economy.classes["sites"])
    size, sigma = np.log(sizes), given.elasticity

    first, second, efficiency = random.standard_normal((3, count, 1))
    correlation = truth["wedge_correlation"]
    capital = truth["capital_spread"] * first
    output = truth["output_spread"] * (correlation * first + math.sqrt(1 - correlation**2) * second)

    def following(name: str) -> Floats:
        return truth[f"{name}_on_capital"] * capital + truth[f"{name}_on_output"] * output

    site = random.normal(0, truth["land_spread"], (count, len(size)))
    land = truth["land_mean"] + following("land") + truth["land_on_size"] * size + site
    productivity = random.normal(0, given.match_spread, site.shape)
    productivity += following("productivity") + truth["productivity_on_land"] * site
    productivity += (
        truth["efficiency_spread"] * abs(efficiency) * (1 + size) ** truth["complementarity"]
    )
    productivity += truth["agglomeration"] * size
    wage = given.wage_elasticity * size
    worth = productivity - beta * wage - gamma * (wage + size + land)

    best = np.arange(count), worth.argmax(axis=1)
    capital, output = capital[:, 0] + truth["capital_mean"], output[:, 0] + truth["output_mean"]
    revenue = np.exp((sigma - 1) * (worth[best] + output - alpha * capital))
    costs = revenue * np.exp(output) * (sigma - 1) / sigma
    return pd.DataFrame(
        {
            "sector": truth.name,
            "city_size": sizes[best[1]],
            "value_added": revenue,
            "wage_bill": beta * costs,
            "capital": alpha * costs / np.exp(capital),
            "land": gamma * costs / np.exp(land[best]),
        }
    )


def simulated_prices(inputs: Inputs, seed: int) -> pd.DataFrame:
    """The regressions on simulated sales, beside the paper's."""
    printed = inputs.table("printed_regressions", keys=KEYS, may_be_empty=True)
    printed = printed.astype({"column": int}).set_index(KEYS)
    buyers = inputs.table("printed_buyers", keys="year").set_index("year")
    sales = simulate_sales(buyers, printed["estimate"], seed)
    inputs.notes.append(f"The {len(sales):,} sales of land are simulated from the paper's Table 2.")
    return price_table(sales, EQUITY, inputs.notes).join(printed.add_prefix("paper_"))


def simulate_sales(buyers: pd.DataFrame, coefficients: pd.Series, seed: int) -> pd.DataFrame:
    """Sales of land. `buyers` is by year, and `coefficients` by year, column and term."""
    random = np.random.default_rng([seed, *b"sales"])
    years = [
        _of_year(row, coefficients[year], random).assign(year=year)
        for year, row in buyers.iterrows()
    ]
    return pd.concat(years, ignore_index=True)


def _of_year(
    buyers: pd.Series, coefficients: pd.Series, random: np.random.Generator
) -> pd.DataFrame:
    count = int(buyers["observations"])
    sales = pd.DataFrame({name: random.integers(n, size=count) for name, n in GROUPS.items()})
    outside, owner = random.random((2, count))
    outside = outside < buyers["non_market"]
    sales["method"] = np.where(outside, *(random.choice(x, count) for x in (NON_MARKET, MARKET)))
    terms = {
        "non_market": outside,
        "state_share": owner < buyers["state_share"],
        "foreign_share": 1 - owner < buyers["foreign_share"],
    }
    sales = sales.assign(**{name: column.astype(float) for name, column in terms.items()})
    terms |= {f"non_market_by_{name}": outside * terms[name] for name in EQUITY}
    for name in CONTROLS:
        terms[f"log_{name}"] = random.normal(0, buyers[f"log_{name}_deviation"], count)
        sales[name] = np.exp(terms[f"log_{name}"])

    def outcome(column: int, effects: list[str]) -> Floats:
        total = random.normal(0, RESIDUAL_SPREAD, count)
        for codes, labels in (sales[name].factorize() for name in effects):
            total += random.normal(0, EFFECT_SPREAD, len(labels))[codes]
        return total + sum(slope * terms[term] for term, slope in coefficients[column].items())

    terms["log_area"] = outcome(4, list(GROUPS))
    price = terms["log_area"] + outcome(3, [*GROUPS, "method"])
    return sales.assign(area=np.exp(terms["log_area"]), price=np.exp(price))
