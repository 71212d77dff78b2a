"""List every key of a run file with values that it takes, and check that they still load.

Only the listing reads the schema. The check goes through `mpec.load_run`.
"""

import json
from typing import Literal, get_args, get_origin

import tomli_w
from pydantic import BaseModel

import mpec

TABLE = {"file": "a"}
MODE = {"off_network": 1.0, "variable_cost": 1.0}
MODE |= {key: [TABLE] for key in ("rasters", "remove", "close")}
MODE |= {key: [TABLE | {"cost": 1.0}] for key in ("layers", "ferries")}
MODE["scans"] = [TABLE | {"control_points": TABLE, "legend": {"a": 1.0}}]
PORTS = TABLE | {"within_km": 1.0, "mode": "a"}
CITIES = {"model": "cities", "places": TABLE}
MAPS = {"cell_km": 1.0, "modes": {"a": MODE}}
CHOSEN = {"cell_km": 1.0, "modes": {"a": {"off_network": 1.0}}}
ABROAD = CITIES | {"world": {"population": 1.0}}
SAILED = PORTS | {"partners": TABLE}
FITTED = {"groups": {"a": TABLE}, "flows": {"a": TABLE}}
RESIDUAL = {"residual": "a", "instruments": ["a"], "coordinates": ["a", "b"]}
OWN = {"model": "a.py", "tables": {"a": TABLE}}

# Between them these have every section, so that each key can be added to one. Every name is "a".
SKELETONS = {
    "own": OWN
    | {
        "moments": TABLE | {"covariance": TABLE, "samples": [TABLE | {"means": {"a": "a"}}]},
        "experiments": {"a": {}},
    },
    "instruments": OWN | {"instruments": {"a": TABLE | RESIDUAL}},
    "used": OWN | {"experiments": {"a": {"use": "a", "tables": {"a": TABLE}}}},
    "swept": OWN | {"experiments": {"a": {"sweep": {"name": "a", "values": [1.0]}}}},
    "optimised": OWN
    | {"experiments": {"a": {"optimise": {"outcome": "a", "over": {"a": [0.0, 1.0]}}}}},
    "flows": CITIES | {"costs": TABLE, "likelihood": FITTED},
    "poisson": CITIES
    | {"costs": TABLE, "likelihood": {"flows": {"a": TABLE | {"distribution": "poisson"}}}},
    "outcomes": CITIES
    | {
        "costs": TABLE,
        "likelihood": {"groups": {"a": TABLE}, "outcomes": {"a": TABLE | {"outcome": "arrivals"}}},
    },
    "maps": ABROAD | {"geography": MAPS | {"ports": PORTS | {"sea_km": 1.0}}},
    "land": ABROAD | {"geography": MAPS | {"ports": SAILED | {"land": TABLE, "canals": TABLE}}},
    "sea": ABROAD | {"geography": MAPS | {"ports": SAILED | {"sea_distances": TABLE}}},
    "classes": CITIES
    | {
        "geography": CHOSEN
        | {"modes": {"a": MODE | {"layers": [TABLE | {"class": "a", "cost": {"a": 1.0}}]}}}
    },
    "shares": CITIES | {"geography": CHOSEN | {"mode_choice": TABLE}},
    "national": CITIES
    | {
        "geography": CHOSEN
        | {
            "mode_choice": {
                "national_shares": {"a": 1.0},
                "cost_ranges": [{"km": 1.0, "costs": [1.0, 2.0]}],
            }
        }
    },
}
MATRIX = {"rows": ["a"], "columns": "b", "values": "c"}
# Tried in turn for a key that no skeleton has.
VALUES = [
    *(True, 0.5, 10, "a", "utf-8", "optimal", ["a"], [1], [["a", "b"]], [[1.0, 1.0, 2.0, 2.0]]),
    *({"a": 1.0}, {"a": "a"}, {"a": [0.0, 1.0]}, {"a": {"a": 1.0}}, MATRIX, {"a": {}}, {}),
]
# Words that a validator takes, and no annotation shows.
WORDS = {
    "estimation.weights": ["identity", "relative", "diagonal", "optimal", "two-step", {"a": 1.0}],
    "model": ["bus", "cities", "gravity", "land", "misallocation", "skills", "trade", "a.py"],
}


def keys_of(section, above=""):
    """Each dotted key of a pydantic model, with the values among which it chooses, if any."""
    for name, field in section.model_fields.items():
        key, inner = above + (field.alias or name), list(_within(field.annotation))
        origins = list(map(get_origin, inner))
        words = [word for each in inner if get_origin(each) is Literal for word in get_args(each)]
        if dict in origins:
            words = [{word: "a"} for word in words]
        yield key, WORDS.get(key, [[word] for word in words] if list in origins else words)
        for each in inner:
            if isinstance(each, type) and issubclass(each, BaseModel):
                step = ".a." if dict in origins else ".0." if list in origins else "."
                yield from keys_of(each, key + step)


def _within(annotation):
    yield annotation
    if get_origin(annotation) is not Literal:
        for each in get_args(annotation):
            yield from _within(each)


def with_key(entries, key, value):
    # Not by `deepcopy`, which would keep a table that a skeleton has twice as one object.
    whole = entries = json.loads(json.dumps(entries))
    *steps, last = key.split(".")
    for step in steps:
        if isinstance(entries, list):
            entries = entries[int(step)]
        else:
            entries = entries.setdefault(step, dict(MATRIX) if step == "matrix" else {})
    entries[last] = value
    return whole


def value_at(entries, key):
    try:
        for step in key.split("."):
            entries = entries[int(step)] if isinstance(entries, list) else entries[step]
    except (LookupError, TypeError):
        return None
    return entries


def load(entries, folder):
    (path := folder / "run.toml").write_text(tomli_w.dumps(entries), "utf-8")
    return mpec.load_run(path)


def refusal(entries, folder):
    try:
        load(entries, folder)
    except mpec.InputError as error:
        return str(error)
    return None


def settings(entries, folder):
    return load(entries, folder).settings.model_dump(mode="json", by_alias=True)


def describe(folder):
    """For each key: `uses`, as a skeleton and a value; and its `default`, if it has a plain one."""
    found, filled = {}, {name: settings(each, folder) for name, each in SKELETONS.items()}
    for key, choices in keys_of(type(mpec.load_run("demo").settings)):
        given = [x for each in SKELETONS.values() if (x := value_at(each, key)) is not None]
        tries = [[choice] for choice in choices] or [[*given, *VALUES]]
        found[key] = {"uses": [_use(key, values, folder) for values in tries]}
        for name, each in SKELETONS.items():
            default = value_at(filled[name], key)
            if value_at(each, key) is None and isinstance(default, bool | int | float | str):
                found[key].setdefault("default", [name, default])
    return found


def _use(key, values, folder):
    section = key.rpartition(".")[0].removesuffix(".matrix")
    for name in sorted(SKELETONS, key=lambda name: value_at(SKELETONS[name], section) is None):
        for value in values:
            if refusal(with_key(SKELETONS[name], key, value), folder) is None:
                return [name, value]
    raise LookupError(f"No skeleton takes {key} with any of {values}. Add one that does.")


def breaches(skeletons, keys, folder):
    found = []
    for key, promised in keys.items():
        for name, value in promised["uses"]:
            if reason := refusal(with_key(skeletons[name], key, value), folder):
                found.append(f"{key} = {value!r} is refused: {reason}")
        if "default" in promised:
            name, default = promised["default"]
            if (now := value_at(settings(skeletons[name], folder), key)) != default:
                found.append(f"the default of {key} was {default!r}, and is {now!r}")
    return found
