"""The report's tables as CSV and LaTeX, and its figures as PDF and PNG."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from mpec.display import NO_VALUE
from mpec.errors import InputError
from mpec.files.folders import replace_file
from mpec.files.tables import csv_text
from mpec.report.blocks import PageSection, PageTable
from mpec.report.formatting import cells, is_numeric
from mpec.report.plots import pictures
from mpec.study.figures import Chart

# It lists the files of an export, so that the next one replaces only those.
MANIFEST = "mpec-export.json"
# A LaTeX table with more rows breaks across pages.
LONGEST_FLOAT = 40
LATEX = str.maketrans(
    {letter: f"\\{letter}" for letter in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\textquotedbl{}",
        "`": r"\textasciigrave{}",
        # These would be read as an argument of the line break before them.
        "[": "{[}",
        "*": "{*}",
    }
)


def exported(sections: Sequence[PageSection]) -> Iterator[tuple[str, bytes]]:
    """The files of an export, each with its path."""
    names = stems(sections)
    for _, block in (pair for section in sections for pair in section.flattened()):
        if isinstance(block, PageTable):
            yield f"tables/{names[id(block)]}.csv", csv(block).encode()
            yield f"tables/{names[id(block)]}.tex", latex(block).encode()
        elif isinstance(block, Chart):
            stem = f"figures/{names[id(block)]}"
            for extension, content in pictures(block.figure, stem).items():
                yield f"{stem}.{extension}", content


def write_exports(folder: Path, files: dict[str, bytes]) -> None:
    """Replace an earlier export, and nothing else."""
    earlier = _earlier(folder)
    for name in files:
        if name not in earlier and (folder / name).exists():
            raise InputError(
                f"{folder / name} was not written by mpec. Move it, or change --export."
            )
    # Listed first, so that an export that is cut short can be repeated.
    replace_file(folder / MANIFEST, json.dumps(sorted(earlier | set(files)), indent=0))
    for name, content in files.items():
        replace_file(folder / name, content)
    for name in earlier - set(files):
        (folder / name).unlink(missing_ok=True)
    replace_file(folder / MANIFEST, json.dumps(sorted(files), indent=0))


def _earlier(folder: Path) -> set[str]:
    try:
        names = json.loads((folder / MANIFEST).read_bytes())
        return {name for name in names if re.fullmatch(r"(tables|figures)/[\w-]+\.\w+", name)}
    except (OSError, ValueError, TypeError):
        return set()


def stems(sections: Sequence[PageSection]) -> dict[int, str]:
    """A file name for each table and chart, by its id, that is safe on any system."""
    found: dict[int, str] = {}
    taken: set[tuple[type, str]] = set()
    for section in sections:
        for within, block in section.flattened():
            if isinstance(block, PageTable | Chart):
                words = re.findall(r"\w+", f"{within} {block.title}".casefold())
                stem = first = "-".join(words)[:60] or "untitled"
                count = 1
                while (type(block), stem) in taken:
                    stem = f"{first}-{(count := count + 1)}"
                taken.add((type(block), stem))
                found[id(block)] = stem
    return found


def csv(table: PageTable) -> str:
    """A table as CSV, with every digit."""
    return csv_text(table.rows)


def latex(table: PageTable) -> str:
    """A table to `\\input`, with the page's digits."""
    columns = [column for _, column in table.rows.items()]
    texts = [
        map(_number if is_numeric(column) else _escaped, cells(column, table.decimals))
        for column in columns
    ]
    sides = "".join("r" if is_numeric(column) else "l" for column in columns)
    header = [r"\toprule", _row([_escaped(str(column.name)) for column in columns]), r"\midrule"]
    body = list(map(_row, zip(*texts, strict=True)))
    caption = rf"\caption{{{_escaped(table.title)}}}"
    if is_long := len(body) > LONGEST_FLOAT:
        lines = [rf"\begin{{longtable}}{{{sides}}}", rf"{caption} \\", *header, r"\endfirsthead"]
        lines += [*header, r"\endhead", *body, r"\bottomrule", r"\end{longtable}"]
    else:
        lines = [r"\begin{table}", r"\centering", caption, rf"\begin{{tabular}}{{{sides}}}"]
        lines += [*header, *body, r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    is_ascii = all(line.isascii() for line in lines)
    fonts = r"\usepackage[T1]{fontenc}" if is_ascii else r"XeLaTeX, \usepackage{ctex} for Chinese,"
    needs = rf"% Needs {fonts} and \usepackage{{booktabs{',longtable' if is_long else ''}}}."
    notes = [f"% {' '.join(table.caption.split())}"] if table.caption else []
    return "\n".join([needs, *notes, *lines, ""])


def _escaped(text: str) -> str:
    # A pair of dashes, quotes or commas would be joined into one sign.
    return re.sub(r"([-',])(?=\1)", r"\1{}", " ".join(text.split()).translate(LATEX))


def _number(text: str) -> str:
    if text == NO_VALUE:
        return "---"
    text = text.replace("−", "-").replace(",", "{,}")
    text = re.sub(r"e(-?\d+)", r"\\times10^{\1}", text).replace("∞", r"\infty")
    return f"${text}$"


def _row(texts: Sequence[str]) -> str:
    return " & ".join(texts) + r" \\"
