"""A regression's formula and table, read into arrays.

A formula is `outcome ~ terms | fixed effects | endogenous ~ instruments`. formulaic evaluates the
terms. It runs them as Python, so a column whose name Python cannot read goes by an alias.
"""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from mpec.arrays import Flags, Floats, Indices
from mpec.errors import InputError, listing, suggestion

Clusters: TypeAlias = str | Sequence[str] | None

MISSING, WEIGHTLESS = "a value is missing or infinite", "its weight is zero"
UNINFORMATIVE = "a fixed effect fits it exactly, or a term is undefined"
INTERCEPT = "Intercept"
SHAPE = "Write it as y ~ x, y ~ x | effects, or y ~ x | effects | endogenous ~ instruments"
WORD = r"""[^\s`'"~|+\-*/:^(),\[\]{}=<>!%&@]+"""
TOKEN = re.compile(
    rf"""`(?P<ticked>[^`]*)`|\bQ\(\s*(?P<mark>['"])(?P<quoted>.*?)(?P=mark)\s*\)"""
    rf"""|'[^']*'|"[^"]*"|(?P<word>{WORD})(?P<call>\s*\(|\s*=(?!=))?"""
)
# Names that a term may use without calling them.
CODE_WORDS = ("int", "float", "str", "bool", "Treatment", "Sum", "Poly", "Helmert", "Diff")
NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d*)?j?")
# Operators that NumPy reads in its own way, with what their operands must pass through.
ON_FLAGS: dict[type, str] = {ast.Add: "counts__", ast.Sub: "counts__", ast.BitXor: "flags__"}
# Functions that can overflow an integer, and those whose first argument is labels.
GROWING = (
    "add",
    "sum",
    "cumsum",
    "mul",
    "multiply",
    "prod",
    "cumprod",
    "dot",
    "pow",
    "power",
    "square",
    "poly",
)
LABELLING = ("C", "i", "hashed")


class CannotFit(Exception):
    """The rows cannot support the regression. Its arguments are the cause and the remedy."""


@dataclass(frozen=True)
class RegressionData:
    """The rows that have every value. Each array and table has a row for each.

    Attributes:
        rows: Their positions in the table that was given.
        regressors: With the endogenous one, if there is one.
        instruments: Those that are not regressors.
        effects, clusters: Codes, in a column for each set.
        dropped: How many rows were left out, by reason.
    """

    rows: Indices
    outcome: Floats
    regressors: pd.DataFrame
    endogenous: str | None
    instruments: pd.DataFrame
    effects: Indices
    clusters: Indices
    weights: Floats
    dropped: dict[str, int]

    def without(self, rows: Flags, reason: str) -> "RegressionData":
        if not rows.any():
            return self
        if rows.all():
            raise CannotFit(f"every row is left out, as {reason}", "Give it other rows or terms")
        by_row = "rows", "outcome", "regressors", "instruments", "effects", "clusters", "weights"
        dropped = self.dropped | {reason: self.dropped.get(reason, 0) + int(rows.sum())}
        kept = {name: getattr(self, name)[~rows] for name in by_row}
        return replace(self, **kept, dropped=dropped)


class RegressionFormula:
    """A formula, read against a table. Its parts are text, in which columns go by their aliases.

    `rows` are those with every value and some weight, by position, in the columns that it uses.
    """

    def __init__(
        self, text: str, table: pd.DataFrame, cluster: Clusters, weights: Hashable | None
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula is {type(text).__name__}, and not text. {SHAPE}.")
        if not isinstance(table, pd.DataFrame):
            raise InputError(
                f"The table of a regression is {type(table).__name__}. Give a pandas DataFrame."
            )
        self._given, self._table = text, table
        self._labels = {_normal(label): label for label in table.columns}
        self._functions = {each["word"] for each in TOKEN.finditer(text) if each["call"]}
        self._columns: dict[str, Hashable] = {}
        self._read_parts(TOKEN.sub(self._aliased, text))
        self.clusters = self._read_clusters(cluster)
        self.weights = None if weights is None else self._named(weights, "weights")
        self._table = table[list(dict.fromkeys(self._columns.values()))]
        self.rows, self._row_weights, self._dropped = self._usable()

    @property
    def text(self) -> str:
        stage = f"{self.endogenous} ~ {self.instruments}" if self.endogenous else ""
        effects = " + ".join("^".join(each) for each in self.effects)
        return " | ".join(filter(None, [f"{self.outcome} ~ {self.terms}", effects, stage]))

    def restored(self, text: str) -> str:
        """With the columns under their own names."""
        return re.sub(r"column\d+__", lambda m: str(self._columns.get(m[0], m[0])), text)

    def evaluate(self) -> RegressionData:
        rows = self.rows
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # They tell of undefined terms, which are counted.
            outcome = self._one_column(self.outcome, rows, "outcome")
            regressors, endogenous, instruments = self._terms(rows)
            effects = self._codes(self.effects, rows)
        clusters = self._codes(self.clusters, rows)
        numbers = np.column_stack([outcome, regressors, instruments])
        defined = np.isfinite(numbers).all(axis=1) & (effects >= 0).all(axis=1)
        if not defined.any():
            self._refuse("has a term that no row defines", "Look for a logarithm of zero or less")
        return RegressionData(
            rows.index.to_numpy(),
            outcome.to_numpy(),
            regressors,
            endogenous,
            instruments,
            effects,
            clusters,
            self._row_weights,
            self._dropped,
        ).without(~defined, UNINFORMATIVE)

    def _usable(self) -> tuple[pd.DataFrame, Floats, dict[str, int]]:
        """The rows, their weights, and how many others there are by reason."""
        used = {alias: self._table[label].array for alias, label in self._columns.items()}
        table = pd.DataFrame(used, pd.RangeIndex(len(self._table)))
        complete = table[table.replace([np.inf, -np.inf], np.nan).notna().all(axis=1)]
        if complete.empty:
            raise InputError(
                f"No row has every value that the regression {self._given} needs. Fill them in, "
                "or leave out the columns that are empty."
            )
        complete = pd.DataFrame({alias: _widened(column) for alias, column in complete.items()})
        weights = self._weights(complete)
        rows = complete[weights > 0]
        counts = {MISSING: len(table) - len(complete), WEIGHTLESS: len(complete) - len(rows)}
        dropped = {reason: count for reason, count in counts.items() if count}
        return rows, weights[weights > 0] / weights.max(), dropped

    def _read_parts(self, text: str) -> None:
        main, *others = (_split(part, "~") for part in _split(text, "|"))
        shape = [len(part) for part in (main, *others)]
        is_whole = all(side for part in (main, *others) for side in part)
        if shape not in ([2], [2, 1], [2, 2], [2, 1, 2]) or not is_whole:
            self._refuse("cannot be read", SHAPE)
        self.outcome, self.terms = main
        self.endogenous, self.instruments = next((p for p in others if len(p) == 2), ("", ""))
        effects = next((p[0] for p in others if len(p) == 1), "0")
        self.effects = [] if effects in ("0", "1") else _sets(effects)
        if not all(all(parts) for parts in self.effects):
            self._refuse("cannot be read", SHAPE)
        for part in (part for parts in self.effects for part in parts):
            if _operators(part) & {"+", "-", "*", "**", "/", ":", "^", ",", "["}:
                name = self.restored(part)
                self._refuse(
                    f"has {name} as a fixed effect",
                    "Write g^h for an effect of each pair, g + h for one of each, or I(...) "
                    "around arithmetic that gives the labels",
                )

    def _read_clusters(self, cluster: Any) -> list[tuple[str, ...]]:
        sets: list[tuple[str, ...]]
        if cluster is None or (isinstance(cluster, str) and not cluster):
            return []
        if isinstance(cluster, list | tuple):
            sets = [(self._named(each, "clusters"),) for each in cluster]
        elif isinstance(cluster, str) and _normal(cluster) not in self._labels:
            sets = [tuple(self._named(n, "clusters") for n in each) for each in _sets(cluster)]
        else:
            sets = [(self._named(cluster, "clusters"),)]
        if len(sets) > 2:
            raise InputError(f"A regression cannot cluster in {len(sets)} ways. Give one or two.")
        return sets

    def _aliased(self, token: re.Match[str]) -> str:
        if token["ticked"]:
            return self._named(token["ticked"], "formula")
        if token["quoted"]:
            return f"Q({token['mark']}{self._named(token['quoted'], 'formula')}{token['mark']})"
        word = token["word"]
        if word is None or NUMBER.fullmatch(word):
            return token[0]
        if word == ".":
            self._refuse("has a dot for the other columns", "Name each of them")
        if not token["call"] and _normal(word) in self._labels:
            return self._named(word, "formula")
        owner, dot, _ = word.partition(".")
        if owner in ("", "np", "contr") or keyword.iskeyword(word) or word in CODE_WORDS:
            return token[0]
        if dot and _normal(owner) in self._labels:  # As in x.abs(), or date.dt.year.
            return self._named(owner, "formula") + token[0][len(owner) :]
        binds_names = re.search(r"\b(lambda|for)\s", self._given)
        return token[0] if token["call"] or binds_names else self._named(word, "formula")

    def _named(self, name: Any, role: str) -> str:
        """The alias of a column, which counts as used from now on."""
        if not isinstance(name, str | int):
            raise InputError(
                f"The regression's {role} are given as {type(name).__name__}. Put them in the "
                "table, and give the column's name."
            )
        key = _normal(name) if _normal(name) in self._labels else _normal(name).strip("`")
        if key not in self._labels:
            spaced = [n for n in self._labels if key in re.findall(WORD, n) and n in self._given]
            hint = f"Write `{spaced[0]}` in backticks." if spaced else suggestion(key, self._labels)
            raise InputError(f"The table has no column '{key}' for the regression's {role}. {hint}")
        label = self._labels[key]
        if not isinstance(self._table[label], pd.Series):
            raise InputError(f"The table has two columns named '{key}'. Rename one.")
        is_plain = (
            key.isidentifier()
            and re.fullmatch(r"\w+", key) is not None
            and unicodedata.is_normalized("NFKC", key)
            and not keyword.iskeyword(key)
            and key not in (*self._functions, INTERCEPT)
        )
        alias = key if is_plain else f"column{list(self._labels).index(key)}__"
        self._columns[alias] = label
        return alias

    def _weights(self, rows: pd.DataFrame) -> Floats:
        if self.weights is None:
            return np.ones(len(rows))
        given = rows[self.weights]
        read = given if given.dtype.kind in "biuf" else given.astype(str)
        weights = pd.to_numeric(read, errors="coerce").to_numpy(float)
        name = self.restored(self.weights)
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            raise InputError(
                f"The weight '{name}' is negative or no number in row "
                f"{listing(self._table.index[rows.index[bad]], 5)}. Give weights of zero or more."
            )
        if not weights.any():
            raise InputError(f"The weights '{name}' are all zero. Check the column.")
        return weights

    def _terms(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, str | None, pd.DataFrame]:
        """The regressors, the endogenous one's name, and the excluded instruments."""
        regressors = self._matrix(self.terms, rows)
        endogenous, instruments = None, regressors[[]]
        if self.endogenous:
            endogenous = str(self._one_column(self.endogenous, rows, "endogenous regressor").name)
            instruments = self._matrix(f"{self.instruments} + {self.terms}", rows)
            instruments = instruments.drop(columns=regressors.columns, errors="ignore")
            shared = set(re.findall(r"\w+", self.endogenous)) & set(self._columns)
            if shared <= set(re.findall(r"\w+", self.terms)) or endogenous in instruments:
                self._refuse(
                    f"takes {endogenous} as both endogenous and exogenous",
                    "Name it only before the ~ of its instruments",
                )
            regressors = self._matrix(f"{self.terms} + {self.endogenous}", rows)
            if endogenous not in regressors:
                self._refuse(f"cannot use {endogenous} as a regressor", "Give it a column")
        if self.effects:
            regressors = regressors.drop(columns=INTERCEPT, errors="ignore")
        return regressors, endogenous, instruments

    def _one_column(self, text: str, rows: pd.DataFrame, role: str) -> pd.Series:
        name = self.restored(text)
        if len(_split(text, "+")) > 1:
            self._refuse(f"has more than one {role}", f"Give one, or write I({name}) for their sum")
        if _operators(text) & {"+", "-", "*", "**", "/", "^"}:
            self._refuse(
                f"has the {role} {name}, whose signs are not arithmetic in a formula",
                f"Write I({name.replace('^', '**')})",
            )
        matrix = self._matrix(f"0 + {text}", rows)
        if matrix.shape[1] != 1 or (text in rows and rows[text].dtype.kind not in "biuf"):
            self._refuse(f"has the {role} {name}, which is not a column of numbers", "Convert it")
        return matrix.iloc[:, 0]

    def _matrix(self, text: str, rows: pd.DataFrame) -> pd.DataFrame:
        """The terms as numbers, with NaN where one is undefined."""
        for term in _split(text, "+"):
            if term in rows and rows[term].dtype.kind in "Mm":
                self._refuse(
                    f"uses '{self.restored(term)}', which holds times", "Give it as numbers"
                )
            if re.fullmatch(r"[\w.]+(\([^()]*\))?\s*(\^|\*\*)\s*\d+", term):
                name = self.restored(term)
                self._refuse(
                    f"has the term {name}, which is not a power in a formula",
                    f"Write I({name.replace('^', '**')})",
                )
        found = self._evaluated(text, rows)
        for name, (kind, _) in found.model_spec.encoder_state.items():
            if kind.value == "categorical" and name in rows and _is_numbers_as_text(rows[name]):
                name = self.restored(name)
                self._refuse(
                    f"uses '{name}', which holds numbers as text",
                    f"Convert it with pandas.to_numeric, or write C({name}) for categories",
                )
        for name, column in found.items():
            if _widened(column).dtype.kind not in "biuf":
                self._refuse(
                    f"has the term {self.restored(name)}, which is no number", "Convert it"
                )
        names = [self.restored(name) for name in found.columns]
        if len(set(names)) < len(names):
            self._refuse("has two terms of the same name", "Rename a column")
        return pd.DataFrame(found.to_numpy(float), found.index, names).reindex(rows.index)

    def _codes(self, sets: list[tuple[str, ...]], rows: pd.DataFrame) -> Indices:
        """−1 where a label is undefined."""
        codes = np.zeros((len(rows), len(sets)), np.intp)
        for number, parts in enumerate(sets):
            found = self._evaluated(f"0 + joint_codes__({', '.join(parts)})", rows)
            codes[:, number] = found.iloc[:, 0]
        return codes

    def _evaluated(self, text: str, rows: pd.DataFrame) -> Any:
        context: dict[str, Callable[..., Any]] = {
            "joint_codes__": _joint_codes,
            "floats__": _floats,
            "counts__": _counts,
            "flags__": _flags,
        }
        if "i" in self._functions:  # This part of pyfixest takes seconds to load.
            from pyfixest.estimation.formula.factor_interaction import factor_interaction

            context["i"] = factor_interaction
        try:
            found = _materializer()(rows.reset_index(drop=True), context).get_model_matrix(text)
            found.index = rows.index[found.index]
        except Exception as error:  # A term is the user's code, and may raise anything.
            cause = self.restored(str(error).strip().partition("\n")[0].rstrip("."))
            self._refuse(f"cannot be evaluated: {cause}", "Check its terms")
        return found

    def _refuse(self, fault: str, remedy: str) -> NoReturn:
        raise InputError(f"The formula {self._given} {fault}. {remedy}.") from None


def _normal(name: Hashable) -> str:
    return unicodedata.normalize("NFC", str(name))


def _split(text: str, separator: str) -> list[str]:
    """At each separator that is outside brackets, quotes and backticks."""
    parts, depth = [""], 0
    for piece in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.S):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == separator and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def _operators(text: str) -> set[str]:
    """Those of the formula's own language: outside calls and braces, which hold Python."""
    found, in_python = set(), [False]
    for piece in re.findall(r"""'[^']*'|"[^"]*"|\w+\s*\(|\*\*|//|.""", text, re.S):
        if not in_python[-1]:
            found.add(piece)
        if piece.endswith(("(", "[", "{")):
            in_python.append(in_python[-1] or piece != "(")
        elif piece in (")", "]", "}") and len(in_python) > 1:
            in_python.pop()
    return found


def _sets(text: str) -> list[tuple[str, ...]]:
    """`a + b^c` is two sets of labels, of which the second is each pair of b and c."""
    return list(dict.fromkeys(tuple(_split(part, "^")) for part in _split(text, "+")))


@cache
def _materializer() -> Any:
    """formulaic's, with arithmetic in floats, as integers overflow silently. Labels stay whole."""
    from formulaic.materializers import PandasMaterializer

    def evaluate(self: Any, expr: str, *others: Any, **named: Any) -> Any:
        tree = ast.parse(expr.strip(), mode="eval")
        _put_in_floats(tree)
        return PandasMaterializer._evaluate(self, ast.unparse(tree), *others, **named)

    def encode(*given: Any, **named: Any) -> Any:
        return _floats(PandasMaterializer._encode_numerical(*given, **named))

    # In a base of their own, as formulaic refuses overrides that lack its own decorator.
    methods = type("Methods", (), {"_evaluate": evaluate, "_encode_numerical": encode})
    return type("InFloats", (methods, PandasMaterializer), {})


def _put_in_floats(node: ast.AST, is_label: bool = False) -> None:
    """Wrap the operands of whatever could overflow, unless its result is a label."""

    def wrapped(operand: ast.expr, function: str = "floats__") -> ast.expr:
        return ast.Call(ast.Name(function), [operand], [])

    is_label = is_label and not isinstance(node, ast.Compare)
    name, labels = "", list[ast.expr]()
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func).rpartition(".")[2]
        if name in ("joint_codes__", "groupby", *LABELLING):
            labels = node.args if name == "joint_codes__" else node.args[:1]
        elif name == "astype" and re.search(
            "str|category|object", str([*map(ast.unparse, node.args)])
        ):
            labels = [node.func]
    for child in ast.iter_child_nodes(node):
        _put_in_floats(child, is_label or child in labels)
    if isinstance(node, ast.BinOp) and (function := ON_FLAGS.get(type(node.op))):
        node.left, node.right = wrapped(node.left, function), wrapped(node.right, function)
    if is_label:
        return
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult | ast.Pow):
        node.left, node.right = wrapped(node.left), wrapped(node.right)
    elif isinstance(node, ast.Call) and name in GROWING:
        node.args[:1] = map(wrapped, node.args[:1])
        if isinstance(node.func, ast.Attribute):
            node.func.value = wrapped(node.func.value)


def _floats(values: Any) -> Any:
    """Columns of integers as floats, and anything else as it is."""
    is_whole = isinstance(values, pd.Series | np.ndarray) and values.dtype.kind in "iu"
    return values.astype(float) if is_whole else values


def _counts(values: Any) -> Any:
    """True and False as 1 and 0, since NumPy makes the sum of two Trues True."""
    return values.astype(np.int64) if _is_flags(values) else values


def _flags(values: Any) -> Any:
    """Between integers, Python's ^ mixes their bits, and nobody means that."""
    if not _is_flags(values):
        raise ValueError("^ is not a power here, and ** is")
    return values


def _is_flags(values: Any) -> bool:
    return isinstance(values, pd.Series | np.ndarray) and values.dtype.kind == "b"


def _joint_codes(*columns: Any) -> Indices:
    labels = pd.DataFrame({n: pd.Series(np.asarray(each)) for n, each in enumerate(columns)})
    return labels.groupby(list(labels), sort=False).ngroup().fillna(-1).to_numpy(np.intp)


def _widened(column: pd.Series) -> pd.Series:
    """In NumPy's widest types: a year's square overflows the 16 bits that Stata keeps it in."""
    column = column.infer_objects()
    wide = {"b": bool, "i": np.int64, "u": np.int64, "f": float}.get(column.dtype.kind)
    return column if wide is None else column.astype(wide)


def _is_numbers_as_text(column: pd.Series) -> bool:
    """Whole numbers may be codes, but many fractions are not."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    labels = pd.Series(column.unique()).astype(str).str.replace(",", ".")
    numbers = pd.to_numeric(labels, errors="coerce").dropna()
    return bool(len(numbers) > max(len(labels) / 2, 10) and (numbers % 1 != 0).any())
