"""Tell a file's format from its content, since its name may say anything."""

import re
from collections.abc import Sequence
from pathlib import Path

from mpec.errors import InputError
from mpec.files.reading.archives import ZIP, unpacked
from mpec.files.reading.cells import Cells
from mpec.files.reading.datasets import PARQUET, STATA, read_parquet, read_stata
from mpec.files.reading.delimited import split_text
from mpec.files.reading.encodings import decoded
from mpec.files.reading.workbooks import read_workbook
from mpec.files.sections import Reading

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_cells(path: Path, content: bytes, how: Reading, needs: Sequence[str]) -> Cells:
    content = unpacked(path, content)
    if content.startswith((ZIP, OLD_WORKBOOK)):
        return read_workbook(path, content, how.sheet).tidied()
    if how.sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheets. Remove the key 'sheet'.")
    if re.match(PARQUET, content):
        return read_parquet(path, content).tidied()
    if re.match(STATA, content):
        return read_stata(path, content, how).tidied()
    return split_text(path, decoded(path, content, how.encoding), how, needs).tidied()
