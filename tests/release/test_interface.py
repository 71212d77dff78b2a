"""A program written against a release keeps working."""

import copy
import dataclasses
import json
from pathlib import Path

import pytest

import mpec
from tests.release import command_interface, python_interface, run_file_interface

RECORDS = sorted(Path(__file__).parent.glob("interface-*.json"))
# Changed on purpose, with a key for the old behaviour. docs/upgrading.md tells users of each.
DELIBERATE = [
    f"geography.{name} has changed the default of 'join_km' from 0.5"
    for name in ("Survey", "distances")
]


@pytest.fixture(scope="module", params=RECORDS, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text("utf-8"))


@pytest.fixture(scope="module")
def commands():
    return command_interface.describe()


def test_the_first_release_is_on_record():
    assert "interface-0.1.0.json" in [path.name for path in RECORDS]


def test_every_name_is_kept(release):
    assert python_interface.breaches(release["python"]) == DELIBERATE


def test_every_command_is_kept(release, commands):
    assert command_interface.breaches(release["commands"], commands) == []


def test_every_key_of_a_run_file_is_kept(release, tmp_path):
    assert run_file_interface.breaches(release["skeletons"], release["keys"], tmp_path) == []


def test_every_shipped_run_and_starter_is_kept(release):
    assert set(release["shipped"]["starters"]) <= set(mpec.list_starters())
    for name in release["shipped"]["runs"]:
        assert mpec.load_run(name).name == name


# The rest shows that those checks can fail.


def released(a, b=1, *, c=2, **rest): ...


@pytest.mark.parametrize(
    ("later", "fault"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2, **others: 0, None),
        (lambda a=0, b=1, c=2, **rest: 0, None),
        (lambda a, *, c=2, **rest: 0, "no longer takes 'b'"),
        (lambda x, b=1, *, c=2, **rest: 0, "no longer takes 'a'"),
        (lambda a, d=0, b=1, *, c=2, **rest: 0, "has moved 'b'"),
        (lambda a, *, b=1, c=2, **rest: 0, "no longer takes 'b' in the same way"),
        (lambda a, /, b=1, *, c=2, **rest: 0, "no longer takes 'a' in the same way"),
        (lambda a, b=1, *, c=3, **rest: 0, "has changed the default of 'c' from 2"),
        (lambda a, b, *, c=2, **rest: 0, "has changed the default of 'b' from 1"),
        (lambda a, b=1, *, d, c=2, **rest: 0, "now requires 'd'"),
        (lambda a, b=1, *, c=2: 0, "no longer takes **rest"),
        (None, "is gone"),
    ],
)
def test_a_function_may_only_take_more(later, fault, monkeypatch):
    monkeypatch.setattr(mpec, "probe", released, raising=False)
    promised = python_interface.describe(["mpec.probe"])
    monkeypatch.setattr(mpec, "probe", later)
    assert python_interface.breaches(promised)[:1] == ([f"mpec.probe {fault}"] if fault else [])


def test_a_class_and_its_results_may_only_gain_members(release, monkeypatch):
    @dataclasses.dataclass
    class Finding:
        __module__ = "mpec"
        passed: bool
        name: str

    class ModelError(Exception): ...

    test = python_interface.follow("mpec.Estimate.j_test->0")
    monkeypatch.setattr(mpec, "Finding", Finding)
    monkeypatch.setattr(mpec, "ModelError", ModelError)
    monkeypatch.setattr(mpec, "Status", mpec.InputError)
    monkeypatch.setattr(test, "p_value", lambda self: 0, raising=False)
    monkeypatch.delitem(test.__annotations__, "p_value", raising=False)
    monkeypatch.delattr(mpec.Pool, "map")
    assert {
        "mpec.Finding has moved 'name'",
        "mpec.Finding.detail is gone",
        "mpec.ModelError no longer derives from InputError",
        "mpec.Status.FOLD is gone",
        "mpec.Estimate.j_test->0.p_value has changed from attribute to method",
        "mpec.Pool.map is gone",
    } <= set(python_interface.breaches(release["python"]))


def test_a_command_may_only_take_more(commands):
    later = copy.deepcopy(commands)
    later["mpec new"] = later["mpec init"]
    later["mpec runs"]["flags"]["--all"] = "switch"
    later["mpec runs"]["arguments"].append(["WORD", "optional"])
    assert command_interface.breaches(commands, later) == []

    del later["mpec data fetch"], later["mpec audit"]["flags"]["--json"]
    later["mpec estimate"]["arguments"][0][1] = "bus"
    later["mpec experiment"]["arguments"].reverse()
    later["mpec costs"]["arguments"].append(["MAP", "required"])
    later["mpec solve"]["flags"] |= {"--quiet": "value", "--unit": "required value"}
    assert set(command_interface.breaches(commands, later)) == {
        "mpec data fetch is gone",
        "mpec audit no longer takes --json as a switch",
        "mpec estimate has changed RUN from demo to bus",
        "mpec experiment no longer takes DIR as argument 1",
        "mpec experiment no longer takes NAME as argument 2",
        "mpec costs now requires MAP",
        "mpec solve no longer takes --quiet as a switch",
        "mpec solve now requires --unit",
    }


def test_a_lost_key_or_a_changed_default_would_be_seen(release, tmp_path):
    """Loading proves nothing about a section unless it refuses a key that is unknown there."""
    sections = {key.rpartition(".")[0]: key for key in release["keys"]}
    lost = {f"{key}_x": {"uses": release["keys"][key]["uses"][:1]} for key in sections.values()}
    changed = {"estimation.level": {"uses": [], "default": ["own", 0.9]}}
    found = run_file_interface.breaches(release["skeletons"], lost | changed, tmp_path)
    assert len(found) == len(lost) + 1
    assert found[-1] == "the default of estimation.level was 0.9, and is 0.95"
