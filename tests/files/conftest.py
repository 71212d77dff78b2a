import pytest

from mpec.files.sections import InputTable
from mpec.files.tables import Table


@pytest.fixture
def opened(tmp_path):
    """Open content as a user's table, with these keys beside its file."""

    def open_(content, needs=("id", "size"), **keys):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table(path, how=InputTable(file=path.name, **keys), needs=needs)

    return open_


@pytest.fixture
def sizes(opened):
    def read(content, **keys):
        table = opened(content, **keys)
        return dict(zip(table.keys("id"), table.numbers("size"), strict=True))

    return read
