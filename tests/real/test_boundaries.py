import geopandas as gpd
import pandas as pd

from geography.boundaries import Crosswalk


def test_prefectures_add_up_to_the_census_of_their_provinces_by_map_and_by_table(data):
    drawn = gpd.read_file(data / "china" / "prefecture_boundaries.geojson")
    drawn["old"] = drawn["city_code"].astype(str)
    drawn["new"] = drawn["old"].str[:2] + "0000"
    # Jiangsu and Zhejiang: neighbours with many islands, and the prefectures that they had in 2010.
    drawn = drawn[drawn["new"].isin(["320000", "330000"])]
    census = pd.read_csv(data / "china" / "census2010_units.csv", dtype={"code6": str})
    residents = census.set_index("code6")["census2010_residents"]

    by_map = Crosswalk.from_polygons(drawn.set_index("old"), drawn.dissolve("new"))
    for walk in (by_map, Crosswalk.from_table(drawn)):
        rebuilt = walk.totals(residents[drawn["old"]])
        assert rebuilt.to_dict() == residents[["320000", "330000"]].to_dict()
