"""China's prefectures in the census of 2010, and the workers who live outside their province."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

from mpec.files.sections import Reading
from mpec.files.shipped import shipped_folder
from mpec.files.tables import Table

# By the first two digits of a prefecture's code.
PROVINCES = {
    **{11: "Beijing", 12: "Tianjin", 13: "Hebei", 14: "Shanxi", 15: "Inner Mongolia"},
    **{21: "Liaoning", 22: "Jilin", 23: "Heilongjiang"},
    **{31: "Shanghai", 32: "Jiangsu", 33: "Zhejiang", 34: "Anhui", 35: "Fujian", 36: "Jiangxi"},
    **{37: "Shandong", 41: "Henan", 42: "Hubei", 43: "Hunan", 44: "Guangdong", 45: "Guangxi"},
    **{46: "Hainan", 50: "Chongqing", 51: "Sichuan", 52: "Guizhou", 53: "Yunnan"},
    **{61: "Shaanxi", 62: "Gansu", 63: "Qinghai", 64: "Ningxia", 65: "Xinjiang"},
}
# The census lists these cities under their province's code.
MUNICIPALITIES = (11, 12, 31, 50)
CENSUS = {
    "code": "区划代码",
    "residents": "合计",
    "registered": "户籍人口",
    "from_other_provinces": "迁入人口（人）-外省",
}
NON_FARM_HUKOU = "非农业户口人口比重（%）"
# cityinfo.csv misspells Bozhou, and puts these two cities 225 and 97 km from their seats.
SPELLINGS = {"毫州市": "亳州市"}
MISPLACED = ["Chongqing", "Simao"]
SEAT_DIGITS = 10**6  # A seat's code has this many more zeros than the census's.


def cities(info: Path, census: Path, wages: Path, seats: Path, *workers: Path) -> pd.DataFrame:
    """Ma and Tang's 279 prefectures, with the census's counts in persons and the wages of 2012."""
    given = Table(info)
    table = pd.DataFrame(
        {"id": given.text("cityname_eng"), "name": given.text("cityname_chn").replace(SPELLINGS)}
        | {"code": given.numbers("dzcode").astype(int)}
        | {"lon": given.numbers("coord_long"), "lat": given.numbers("coord_lat")}
        | {"population_2000": (1e4 * given.numbers("cpop2000")).round()}
        | {f"urban_{x}": (1e4 * given.numbers(f"upop{x}")).round() for x in (2000, 2010)}
    )
    province = table["code"] // 100
    table.insert(3, "province", province.map(PROVINCES))
    codes = 100 * table["code"].mask(province.isin(MUNICIPALITIES), 100 * province)

    counts = Table(census, CENSUS, how=Reading())
    listed = counts.numbers("code", may_be_empty=True)
    for name in list(CENSUS)[1:]:
        table[name] = _looked_up(counts, name, listed, codes)
    whole = _looked_up(counts, "registered", listed, 10_000 * province)
    table["natives"] = _natives(table, whole, migrant_workers(*workers))
    paid = Table(wages)
    table["wage"] = _looked_up(paid, "wage", paid.text("city"), table["name"])
    sites, wrong = Table(seats), table["id"].isin(MISPLACED)
    for ours, theirs in {"lon": "longitude", "lat": "latitude"}.items():
        found = _looked_up(sites, theirs, sites.numbers("adcode"), SEAT_DIGITS * codes[wrong])
        table.loc[wrong, ours] = found
    return table


def _natives(cities: pd.DataFrame, whole: pd.Series, workers: pd.DataFrame) -> pd.Series:
    """Those with each city's hukou, corrected by province for absentees whom the census missed.

    Registered people, plus arrivals, less residents, are those who left. That is negative for
    Beijing, and for many provinces is less than just the `workers` who left. So the larger of the
    two counts is taken, and all are scaled until as many leave as arrive. `whole` is the number
    registered in each city's province, of which the cities may be only a part. Those who came from
    the rest of it then count as natives of the city that they came to.
    """
    sums = cities.groupby("province")[["registered", "residents", "from_other_provinces"]].sum()
    stayed = sums["residents"] - sums["from_other_provinces"]
    away = workers.query("origin != destination").groupby("origin")["persons"].sum()
    covered = sums["registered"] / whole.groupby(cities["province"]).first()
    left = np.maximum(sums["registered"] - stayed, away * covered)
    left *= sums["from_other_provinces"].sum() / left.sum()
    province, part = cities["province"], cities["province"].map(covered)
    local = cities["residents"] - cities["from_other_provinces"]
    sizes = part * cities["registered"] + (1 - part) * local
    return (province.map(stayed + left) * sizes / sizes.groupby(province).transform("sum")).round()


def provinces(census: Path) -> pd.DataFrame:
    """Cheng, Morrow and Tacharoen's 25 provinces, with the share who have a non-farm hukou.

    The census gives one share for all of a province's people, so each type of worker has that.
    """
    table = pd.read_csv(shipped_folder("data") / "cheng-morrow-tacharoen-provinces.csv")
    counts = Table(census, {"code": CENSUS["code"], "hukou": NON_FARM_HUKOU}, how=Reading())
    codes = table["id"].map({name: 10_000 * code for code, name in PROVINCES.items()})
    share = _looked_up(counts, "hukou", counts.numbers("code", may_be_empty=True), codes) / 100
    types = table.filter(like="wage_").columns.str.removeprefix("wage_")
    return table.assign(**{f"hukou_{each}": share for each in types})


def _looked_up(table: Table, column: str, keys: pd.Series, wanted: pd.Series) -> pd.Series:
    values = table.numbers(column, may_be_empty=True).set_axis(keys)
    return wanted.map(values[values.index.isin(wanted)])


def migrant_workers(objects: Path, labels: Path) -> pd.DataFrame:
    """Workers in 2010, by the province of their hukou and that of their work."""
    stored = loadmat(objects, simplify_cells=True)
    # Rows are origins. Each province has two, for farming and the rest, in the spreadsheet's order.
    millions = stored["co_obj"]["registered_lab_2010"].reshape(-1, 1) * stored["migf"]["f2010"]
    count = len(millions) // 2
    provinces = Table(labels).text("province").unique()[:count]
    persons = np.round(1e6 * millions.reshape(count, 2, count, 2).sum(axis=(1, 3)))
    pairs = pd.MultiIndex.from_product([provinces] * 2, names=["origin", "destination"])
    return pd.DataFrame({"persons": persons.ravel()}, pairs).reset_index()
