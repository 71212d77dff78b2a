import pytest

import mpec


def test_overrides_take_toml_values_at_any_depth():
    settings = mpec.load_run(
        "demo",
        overrides=[
            "parameters.barrier.City01=2",
            'parameters.barrier."New Town"=3',
            "geography.modes.road.layers.1.cost = 4.5",
            "estimation.weights=identity",
            "estimation.bounds.trade_cost=[1, inf]",
            "estimation.require_stable=false",
        ],
    ).settings
    assert settings.parameters["barrier.City01"] == 2
    assert settings.parameters["barrier.City02"] == 1.1
    assert settings.parameters["barrier.New Town"] == 3
    assert [layer.cost for layer in settings.geography.modes["road"].layers] == [2.5, 4.5]
    assert settings.estimation.weights == "identity"
    assert settings.estimation.bounds == {"trade_cost": [1, float("inf")]}
    assert settings.estimation.require_stable is False


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("parameters.trade_cost", "has no value"),
        ("a b=1", "is not a key"),
        ("model.name=1", "cannot be set"),
        ("geography.modes.road.layers.7.cost=1", "there is no '7'"),
        ("geography.ports.within=1", "Did you mean 'within_km'"),
        ("places=3", "'places' is 3, but should be a table"),
        ("places.columns.size=pop", "places.columns.size"),
        ("parameters.trade_cost=nan", "must be a finite number"),
        ("estimation.weights=best", 'must be "identity", "relative" or a table'),
        ("estimation.bounds.trade_cost=[1]", "estimation.bounds.trade_cost"),
        ("costs.file=costs.csv", r"either \[costs\] or \[geography\]"),
    ],
)
def test_a_bad_override_is_named(override, message):
    with pytest.raises(mpec.InputError, match=message):
        mpec.load_run("demo", overrides=[override])


def test_data_comes_from_the_argument_or_else_the_environment(tmp_path, monkeypatch):
    for folder in ("first", "second"):
        (tmp_path / folder / "file").mkdir(parents=True)
    monkeypatch.setenv("MPEC_DATA", str(tmp_path / "first"))
    assert mpec.load_run().locate("{data}/file") == tmp_path / "first/file"
    assert mpec.load_run(data=tmp_path / "second").locate("{data}/file") == tmp_path / "second/file"
