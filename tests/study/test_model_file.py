from types import SimpleNamespace

import pytest

from mpec import InputError, ModelError, SolveError
from mpec.files.reading.text import EncodingError
from mpec.study.model_file import PACKAGE, blaming, execute
from workpool import PoolError


def test_a_complaint_from_elsewhere_in_a_models_package_is_about_the_run(tmp_path):
    reader = execute(
        tmp_path / "reader.py", b"import mpec\ndef read():\n    raise mpec.InputError('No rows.')"
    )
    model = execute(path := tmp_path / "model.py", b"def build(read):\n    read()")
    with pytest.raises(InputError) as raised, blaming(path, tmp_path / "run.toml"):
        model.build(reader.read)
    assert str(raised.value) == f"{tmp_path / 'run.toml'}: No rows."


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (EncodingError("Why."), InputError, "^run.toml: Why.$"),
        (ModelError("Why."), ModelError, "^run.toml: Why.$"),
        (SolveError(SimpleNamespace(message="Why.")), SolveError, "^Why.$"),
        (PoolError("Why."), PoolError, "^Why.$"),
        (OSError("Why."), OSError, "^Why.$"),
        (KeyError("why"), ModelError, "line 2: KeyError"),
    ],
)
def test_a_shipped_models_line_is_named_only_for_a_bug(error, kind, message):
    model = execute(path := PACKAGE / "model.py", b"def build(error):\n    raise error")
    with pytest.raises(kind, match=message), blaming(path, "run.toml"):
        model.build(error)


def test_a_shipped_experiments_complaint_is_not_about_the_run():
    model = execute(path := PACKAGE / "model.py", b"def reform(error):\n    raise error")
    with pytest.raises(InputError, match=r"^Why"), blaming(path, "run.toml"):
        model.reform(InputError("Why."))
