import json

import pytest
from rich.console import Console

from mpec.report.terminal import show_audit
from tests.audit.planted import deeply, stated


@pytest.fixture(scope="module")
def failed():
    return deeply(stated({"x": 1, "y": 1}, *[lambda x, y: x == y] * 2))


def test_the_verdict_is_short_and_the_detail_is_on_request(failed):
    short, full = str(failed), failed.summary(detail=True)
    assert short.splitlines()[-1] == full.splitlines()[-1] == "The audit FAILED."
    assert [line[:4] for line in short.splitlines()].count("pass") == 1
    assert "FAIL  rank: It is 1" in short
    assert "free x" in full
    assert "free x" not in short


@pytest.mark.parametrize("detail", [False, True])
def test_the_terminal_shows_the_same(failed, detail):
    console = Console(record=True, width=200)
    show_audit(console, failed, detail)
    text = console.export_text()
    assert "Dependent equations: c0, c1." in text
    assert ("dependent c1" in text) is ("match finite differences" in text) is detail


def test_the_assertion_carries_only_the_failures(failed):
    with pytest.raises(AssertionError, match="rank: It is 1") as caught:
        failed.assert_passed()
    assert "scaling" not in str(caught.value)
    failed.excusing("rank", "local uniqueness").assert_passed()


def test_the_record_is_json_and_holds_everything():
    m = stated({"x": 1}, lambda x: x**2 == 1, minimise=lambda x: 3 * x)
    record = json.loads(json.dumps(deeply(m).record(), allow_nan=False))
    assert record["shadow_prices"] == {"c0": pytest.approx(1.5)}
    assert record["other_equilibria"] == [{"values": {"x": pytest.approx(-1)}, "stability": None}]
    assert ["c0 has the shadow price +1.5"] in [finding["more"] for finding in record["findings"]]
