"""China's provinces with the census's hukou, against Tables 4 and 5 of the paper."""

import numpy as np
import pandas as pd
import pytest

import mpec
from tests.models.skills.reference import printed_costs
from tests.models.skills.test_paper import PRINTED


def test_with_hukou_either_human_capital_ranks_the_industries_as_the_paper_does(data, tmp_path):
    mpec.solve_run(mpec.load_run("skills-census", data=data), tmp_path)
    table = mpec.run_experiment(tmp_path, "paper").tables["comparison.csv"]
    assert (table.loc["rank_with_table_4"] > 0.4).all()  # Chance gives that one time in twenty.
    assert table.loc["median_share.junior_female", "this_run"] == pytest.approx(0.26, abs=0.03)

    provinces = pd.read_csv(tmp_path / "inputs/tables/regions.csv", index_col="id")
    hukou = provinces["hukou_college"]
    assert (hukou.idxmin(), hukou["Beijing"]) == ("Yunnan", pytest.approx(0.62, abs=0.01))
    costs, found = printed_costs(PRINTED, provinces, hukou), table["papers_choices"]
    ratios = costs.quantile(0.75) / costs.quantile(0.25)
    assert list(found["cost_ratio." + PRINTED.index]) == pytest.approx(ratios)
    # Nothing is fitted to Table 5, whose costs are of a year's wages and run from 4 to 17 in logs.
    level = PRINTED["location_constant_error"] / PRINTED["location_error"]
    assert (np.log(12 * costs).mean() - level).abs().median() < 0.2
    assert found["level_miss"] < level.std() / 5 < table.loc["level_miss", "this_run"]
