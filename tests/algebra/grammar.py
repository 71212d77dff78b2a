"""Random rules, as text, from a grammar of what people write, and a model for them to read.

Every number and every term is positive, so that any rule is defined. In a pattern, `{place}` is any
expression for a place, and `{term j=place}` is a term in which the new name `{j}` is a place.
"""

import itertools
import math
import random
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import mpec

PLACES, YEARS, FACTORS = ["b", "a", "d", "c"], [0, 1, 2, 3], ["l", "k"]

# Each kind has patterns that end a branch, and patterns that go deeper.
GRAMMAR = {
    "place": (
        ["'a'", "m.I.first()", "PLACES[-1]"],
        ["m.hub[{place}]", "m.I.nextw({place})", "PLACES[{year}]", "neighbour[{place}]",
         "({place} if {test} else {place})", "{place}.upper().lower()"],
    ),
    "year": (
        ["1", "m.T.last()", "m.I.ord('a')"],
        ["max({year} - 1, 0)", "({year} + 1) % 4", "m.T.prevw({year})", "3 - {year}", "{year} // 2",
         "m.I.ord({place}) - 1", "PLACES.index({place})", "m.lead[{year}]"],
    ),
    "factor": (["'l'", "'k'"], ["FACTORS[{year} % 2]"]),
    "test": (
        ["{place} != {place}", "{place} == {place}", "{year} in m.post", "{year} > 0", "True",
         "{place} in m.ports", "{year} - 1 not in m.post", "{year}", "{year} >= 0"],
        ["({place}, {place}) in m.links", "m.tax[{place}] is None", "m.tax[{place}] is not None",
         "m.kind[{place}] == 'port'", "str(m.kind[{place}]).upper() == 'PORT'",
         "m.kind[{place}].startswith('p')", "{number} > 1.2", "not ({test})",
         "({test}) and ({test})", "({test}) or ({test})", "0 < {year} < 3",
         "{place} in ['a', 'c']", "{place} in {{'b', 'c', 'd'}}", "isinstance({place}, str)",
         "isinstance(m.tax[{place}], float)", "type({year}) is int", "m.y[{place}].fixed",
         "hasattr(m.town[{place}], 'port')", 'f"{{{year}}}" == "2"', "len(m.near[{place}]) > 1",
         "any({test j=place} for {j} in m.ports)", "{place} in m.near[{place}]",
         "{place} in neighbour", "np.isscalar(m.a[{place}])", "m.gappy[{place}] == 1.0"],
    ),
    "number": (
        ["2", "0.7", "m.a[{place}]", "m.d[{place}, {place}]", "m.A[{place}, {place}]",
         "m.w[{place}, {factor}]", "({year} + 1)", "m.scale", "m.gappy[{place}]"],
        ["({number} + {number})", "{number} * {number}", "{number} / ({number})",
         "0.9 ** {year}", "(1 + ({test}))", "({number} if {test} else {number})",
         "np.exp(-({number}))", "np.sqrt({number})", "np.maximum({number}, 1)",
         "math.log(1 + {number})", "pyo.exp(-({number}))", "abs(1.3 - {number}) + 0.1",
         "min({number}, {number})", "float({number})", "round({number}) + 1", "len(m.I)",
         "len(list(m.I))", "grid[{year}, {year}]", "grid[{year}][{year}]",
         "grid[:{year} + 1, 0].sum()", "grid[{year}].mean()", "np.mean([{number}, {number}])",
         "np.where({test}, 2.0, 1.0).item()",
         "table[{place}, {place}]", "table.get(({place}, 'a'), 1.0)", "sparse.get({place}, 1.5)",
         "{{'a': 3}}.get({place}, 1)", "series[{place}]", "frame.loc[{place}, {factor}]",
         "pyo.value(m.p[{place}])", "m.p[{place}].value", "m.y[{place}].value",
         "regions[{place}].size", "regions[{place}].density", "(m.tax[{place}] or 0.5)",
         "max({number j=place} for {j} in m.I)", "sum({number j=place} for {j} in m.I)",
         "sum(1 for {j} in m.I if {test j=place}) + 1", "sorted(m.a[k] for k in m.I)[{year}]",
         "math.prod({number k=factor} for {k} in m.K)", "draws.uniform(1, 2)", "next(counter)",
         "made_up[{place}]", "m.drawn[{place}]", "tally()", "safely({year})"],
    ),
    "term": (
        ["m.x[{place}]", "m.y[{place}]", "m.z[{place}, {year}]", "m.theta", "m.e[{place}]",
         "m.f[{place}]", "m.p[{place}] * m.x[{place}]", "m.town[{place}].size", "m.k[{year}]",
         "m.k[m.base]",
         "m.town[{place}].jobs[{factor}]", "m.sizes[{place}]", "m.lazy[{place}, {factor}]"],
        ["({term} + {term})", "{term} * {term}", "{term} / ({term})", "({number}) * {term}",
         "({term} + {number})", "({term}) ** 0.5", "({term}) ** (-m.theta / 4)",
         "({number}) ** (m.theta / 4) * {term}", "pyo.exp(-({term}) / 50)", "pyo.log(1 + {term})",
         "(({term} - {term}) ** 2 + 1) ** 0.25", "({term} if {test} else {term})",
         *["sum({term j=place} for {j} in m.I)"] * 4, "sum({term s=year} for {s} in m.T)",
         "sum({term j=place k=factor} for {j} in m.ports for {k} in m.K)",
         "sum({term j=place k=factor} for {k} in FACTORS for {j} in m.ports)",
         "sum({term j=place k=factor} for {j} in m.ports for {k} in FACTORS)",
         "sum({term j=place k=factor} for {j}, {k} in m.ports * m.K)",
         "sum(m.flow[{j}, {k}] * {term j=place k=place} for {j}, {k} in m.links)",
         "sum(m.flow[pair] * m.x[pair[0]] for pair in m.flow)",
         "sum(({term j=place} for {j} in m.I if {test j=place}), 0.5 * m.theta)",
         "sum({term j=place} for {j} in m.near[{place}])",
         "sum({term j=place} for {j} in m.two[{place}])",
         "sum({term k=place} for {j} in m.ports for {k} in m.near[{j}])",
         "(sum({term j=place} for {j} in m.nowhere) + m.theta)",
         *["sum([{term k=factor} for {k} in m.K])"] * 3, "sum({term j=place} for {j} in PLACES)",
         "sum(m.k[{s}] / (n + 1) for n in range(36) for {s} in [n % 4])",
         "sum({term s=year} for {s} in range({year} + 1))",
         "sum({term s=year} for {s} in list(m.T)[1:])",
         "sum({term j=place} for {j} in m.ports | m.I)",
         "sum({term j=place} for {j} in sorted(m.I)[:2])", "sum({term j=place} for {j} in m.x)",
         "sum({term j=place s=year} for {j}, {s} in zip(m.I, m.T))",
         "sum({term j=place s=year} for {s}, {j} in enumerate(m.ports))",
         "sum({term j=place k=place} for {j}, {k} in itertools.combinations(m.ports, 2))",
         "sum(v * m.a[{j}] for {j}, v in m.x.items())", "sum(m.x.values())",
         "sum(m.z[{place}, :])", "sum(m.town[:].size)",
         "sum(map(lambda {j}: {term j=place}, m.ports))",
         "sum(v for v in ({term j=place} for {j} in m.ports))",
         "pyo.quicksum({term j=place} for {j} in m.ports)", "pyo.sum_product(m.a, m.x)",
         *["pyo.prod({term k=factor} for {k} in m.K)"] * 3, "math.prod([{term}, {term}])",
         "reduce(lambda u, v: u + v, [{term}, {term}])", "np.sum([{term}, {term}])",
         "np.dot(grid[{year}], [m.k[s] for s in m.T])", "np.float64(1.5) * {term}",
         "np.power(m.x[{place}], 2)", "(m.k[{year} - 1] if {year} > 5 else m.k[{year}])",
         "lagged(m, {place}, {year})", "looped(m.ports, lambda {j}: {term j=place})",
         "listed(m.K, lambda {k}: {term k=factor})", "sum(running(m, {place}))",
         "compounded(m, {place})", "popping(m, {place})",
         "ces({term}, {term}, rho=0.5)", "partial(ces, {term})({term})", "ces(*[{term}, {term}])",
         "{{'u': {term}, 'v': {term}}}['v']", "getattr(m, 'x')[{place}]",
         "regions[{place}].cost({term})", "pyo.Expr_if({number} >= 1.2, {term}, {term})"],
    ),
}  # fmt: skip

FAMILIES = {
    "m.I,": {"i": "place"},
    "m.T,": {"t": "year"},
    "m.post,": {"t": "year"},
    "m.ports, m.post,": {"i": "place", "t": "year"},
    "m.links,": {"i": "place", "n": "place"},
}
RELATIONS = ["{} == {}", "{} == {}", "{} <= {}", "{} >= {}", "(0.1, {} / ({}), 9)", "({}, {})"]


def random_rule(seed):
    """The sets of a family, the names of its indices, two terms, and a relation between them."""
    draw = random.Random(seed)
    sets, names = draw.choice(list(FAMILIES.items()))
    fresh = (f"n{number}" for number in itertools.count())

    def grown(kind, bound, depth):
        ends, deeper = GRAMMAR[kind]
        known = [name for name, each in bound.items() if each == kind]
        if known and draw.random() < 0.85:
            return known[-1] if draw.random() < 0.6 else draw.choice(known)
        goes_on = draw.random() < (0.25 if kind in ("place", "year") else 0.8)
        pattern, new = draw.choice(deeper if depth > 0 and goes_on else ends), {}

        def filled(match):
            if match[1] is None:
                return match[0][0]
            first, *bindings = match[1].split()
            if first not in GRAMMAR:
                return new.setdefault(first, next(fresh))
            pairs = (binding.split("=") for binding in bindings)
            more = {new.setdefault(name, next(fresh)): each for name, each in pairs}
            text = grown(first, bound | more, depth - 1)
            return f"({text})" if " " in text and first != "term" else text

        return re.sub(r"\{\{|\}\}|\{(\w[\w =]*)\}", filled, pattern)

    terms = [grown("term", names, depth) for depth in (draw.randint(1, 4), 1)]
    return sets, list(names), terms, draw.choice(RELATIONS)


def lagged(m, i, t):
    if t == m.T.first():
        return m.x[i]
    return m.z[i, t - 1]


def looped(members, term):
    total = 0
    for member in members:
        total += term(member)
    return total


def listed(members, term):
    terms = []
    for member in members:
        terms.append(term(member))
    return sum(terms) / len(terms)


def running(m, i):
    weight = 1.0
    for j in m.I:
        weight *= m.d[i, j]
        yield weight * m.x[j]


def popping(m, i):
    weights = [1.0, 2.0, 3.0, 4.0]
    return sum(weights.pop() * m.d[i, j] * m.x[j] for j in m.I)


def compounded(m, i):
    weight = 1.0
    return sum((weight := weight * m.d[i, j]) * m.x[j] for j in m.I)


def safely(t):
    try:
        return 1 / t
    except ZeroDivisionError:
        return 5.0


def ces(first, second, *, rho=-1.0):
    return (first**rho + second**rho) ** (1 / rho)


@dataclass
class Region:
    size: float

    @property
    def density(self):
        return 2 / self.size

    def cost(self, wage):
        return self.size * wage


def world():
    """A new model, with the names that rules use. Every call gives the same numbers."""
    draw, calls = random.Random(0), [0]

    def number(*_):
        return draw.uniform(0.6, 1.6)

    def tally():
        calls[0] += 1
        return calls[0]

    m = pyo.ConcreteModel()
    m.I, m.K, m.ports = (pyo.Set(initialize=each) for each in (PLACES, FACTORS, ["d", "a"]))
    m.T, m.post, m.nowhere = pyo.RangeSet(0, 3), pyo.RangeSet(2, 3), pyo.Set(initialize=[])
    m.links = pyo.Set(initialize=[("a", "b"), ("b", "c"), ("a", "a")])
    m.near = pyo.Set(m.I, initialize=lambda m, i: PLACES[: PLACES.index(i) + 1])
    m.two = pyo.Set(m.I, initialize=lambda m, i: [i, m.I.nextw(i)])
    m.a, m.d, m.w = (pyo.Param(*s, initialize=number) for s in ([m.I], [m.I, m.I], [m.I, m.K]))
    m.A = mpec.Array(m.I, m.I, values=[[number() for _ in PLACES] for _ in PLACES])
    m.p, m.scale = pyo.Param(m.I, initialize=number, mutable=True), pyo.Param(initialize=1.25)
    m.base = pyo.Param(initialize=2)
    m.gappy = pyo.Param(m.I, initialize={"c": 2.5}, default=1.0)
    m.drawn = pyo.Param(m.I, default=number)
    m.lead = pyo.Param(m.T, initialize={0: 1, 1: 2, 2: 3, 3: 3})
    neighbour = dict(zip(PLACES, "adca", strict=True))
    m.hub = pyo.Param(m.I, initialize=neighbour, within=pyo.Any)
    m.tax = pyo.Param(m.I, initialize=lambda m, i: 1.1 if i == "d" else None, within=pyo.Any)
    m.kind = pyo.Param(m.I, initialize={"c": "port"}, default="inland", within=pyo.Any)
    m.x, m.y, m.k = (pyo.Var(each, initialize=number) for each in (m.I, m.I, m.T))
    m.z, m.flow = pyo.Var(m.I, m.T, initialize=number), pyo.Var(m.links, initialize=number)
    m.lazy = pyo.Var(m.I, m.K, dense=False, initialize=1.1)
    m.theta = pyo.Var(initialize=0.8)
    m.y["d"].fix()

    @m.Block(m.I)
    def town(block, i):
        block.size, block.jobs = pyo.Var(initialize=number()), pyo.Var(m.K, initialize=number)
        if i in m.ports:
            block.port = pyo.Param(initialize=1)

    m.sizes = pyo.Reference(m.town[:].size)
    m.e = pyo.Expression(m.I, rule=lambda m, i: m.x[i] * m.y[i] + 1)
    m.f = mpec.Formula(m.I, rule=lambda m, i: sum(m.A[i, j] * m.x[j] for j in m.I) / 4)
    names = {
        "neighbour": neighbour,
        "grid": np.array([[number() for _ in YEARS] for _ in YEARS]),
        "table": {pair: number() for pair in itertools.product(PLACES, PLACES)},
        "sparse": {"c": 0.4},
        "series": SERIES,
        "frame": FRAME,
        "regions": {place: Region(number()) for place in PLACES},
        "draws": np.random.default_rng(0),
        "counter": itertools.count(1),
        "made_up": defaultdict(number),
        "tally": tally,
    }
    return m, globals() | names | {"math": math, "partial": partial, "reduce": reduce}


SERIES = pd.Series([1.1, 0.9, 1.4, 0.7], PLACES)
FRAME = pd.DataFrame({"l": SERIES, "k": 2 - SERIES})
