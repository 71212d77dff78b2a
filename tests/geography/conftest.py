import pytest

from geography import Survey


@pytest.fixture(autouse=True)
def unsampled(request, monkeypatch):
    """Measuring the bias would double the time of every small test on cells."""
    if request.path.name != "test_bias.py":
        monkeypatch.setattr(Survey, "bias", None)
