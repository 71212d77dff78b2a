import pytest

from mpec import InputError
from mpec.study.model_file import blaming, execute


def test_a_complaint_from_elsewhere_in_a_models_package_is_about_the_run(tmp_path):
    reader = execute(
        tmp_path / "reader.py", b"import mpec\ndef read():\n    raise mpec.InputError('No rows.')"
    )
    model = execute(path := tmp_path / "model.py", b"def build(read):\n    read()")
    with pytest.raises(InputError) as raised, blaming(path, tmp_path / "run.toml"):
        model.build(reader.read)
    assert str(raised.value) == f"{tmp_path / 'run.toml'}: No rows."
