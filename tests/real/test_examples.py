"""Two runs whose expected results come from elsewhere."""

import pandas as pd


def test_five_cities_match_a_separately_written_solver(command, examples, tmp_path):
    command("solve", examples / "five-cities/run.toml", "--out", tmp_path)
    expected = pd.read_csv(examples / "five-cities/expected.csv")
    found = pd.read_csv(tmp_path / "places.csv")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=0)
    command("audit", tmp_path)


def test_one_road_has_its_length(command, examples, tmp_path):
    command("costs", examples / "one-road/run.toml", "--out", tmp_path)
    expected = pd.read_csv(examples / "one-road/expected.csv", dtype={"distance": float})
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "distances.csv"), expected, rtol=0.02)
