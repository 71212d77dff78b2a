"""Purchases of land by new Chinese firms in 2012, and the cities that they could choose."""

from pathlib import Path

import pandas as pd

from mpec.files.sections import Reading
from mpec.files.tables import Table

CENSUS = {"city": "地区", "code": "区划代码", "size": "城镇人口"}
# The census has Simao under its new name.
RENAMED = {"普洱市": "思茅市"}


def firms(purchases: Path, wages: Path) -> pd.DataFrame:
    """The buyers, in thousands of yuan. Each pays its city's mean wage."""
    given, paid = Table(purchases), Table(wages)
    wage = given.text("city").map(paid.numbers("wage").set_axis(paid.text("city")))
    return pd.DataFrame(
        {"sector": "all", "city": given.text("city"), "output": given.numbers("Y")}
        | {"wage_bill": given.numbers("L") * wage}
        | {"land": given.numbers("T") * given.numbers("price")}
    )


def cities(wages: Path, census: Path) -> pd.DataFrame:
    """The 288 cities, with their wages in 2012 and their urban populations in 2010."""
    paid, counts = Table(wages), Table(census, CENSUS, how=Reading())
    # Two prefectures became cities after the census.
    names = counts.text("city", may_be_empty=True).str.replace("地区$", "市", regex=True)
    sizes = counts.numbers("size", may_be_empty=True).set_axis(names.replace(RENAMED))
    is_prefecture = counts.numbers("code", may_be_empty=True).to_numpy() % 100 == 0
    city = paid.text("city")
    return pd.DataFrame(
        {"city": city, "size": city.map(sizes[is_prefecture]), "wage": paid.numbers("wage")}
    )
