"""The page in headless Chromium."""

import base64
import json
import os
import shutil

import pytest
from selenium import webdriver

from tests.report.towns import HOSTILE, IDS

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage"),
)
DESKTOP, PHONE = 1280, 360
# Anything that sticks out, unless it is in a box that scrolls.
OVERFLOWING = """
return [...document.querySelectorAll("body *")]
  .filter((each) => !each.parentElement.closest(".scroll, nav div, svg"))
  .filter((each) => each.getBoundingClientRect().right > arguments[0] + 1)
  .map((each) => each.outerHTML.slice(0, 80));
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome")
    binary, driver = (
        next(filter(None, map(shutil.which, names)), None),
        shutil.which("chromedriver"),
    )
    if not (binary and driver):
        stop = pytest.fail if os.environ.get("MPEC_REQUIRE_BROWSER") else pytest.skip
        stop("chromium and chromedriver are not both on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in (*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('chromium')}"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # It will not start as root without.
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


def visit(browser, report, width=DESKTOP):
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width == PHONE}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(report.path.as_uri())


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map((x) => x.textContent)"
    return browser.execute_script(script, selector)


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
def test_the_page_fits_asks_for_nothing_and_raises_no_error(browser, report, width):
    visit(browser, report, width)
    verdict = browser.find_element("css selector", ".banner")
    assert "the audit passed" in verdict.text
    assert verdict.rect["y"] + verdict.rect["height"] < 500
    browser.execute_script("document.querySelectorAll('details').forEach((x) => x.open = true)")
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.execute_script(OVERFLOWING, width) == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in asked if not url.startswith("data:")} == {report.path.as_uri()}
    assert browser.get_log("browser") == []


def test_hostile_names_are_text_in_tables_and_figures(browser, report):
    visit(browser, report)
    assert set(HOSTILE) <= set(texts(browser, "td"))
    assert set(HOSTILE) <= set(texts(browser, "svg text"))
    assert "Prices in <b>A&B</b>" in texts(browser, "h4")
    assert texts(browser, "b, i, img") == []
    assert len(texts(browser, "script")) == 1


def test_chinese_is_drawn_in_the_page_s_own_font(browser, report):
    visit(browser, report)
    script = "document.fonts.load('1em \"mpec CJK\"', '北京').then((x) => arguments[0](x.length))"
    assert browser.execute_async_script(script) == 1


def test_a_long_table_is_searched_sorted_and_downloaded(browser, report):
    visit(browser, report)
    table = browser.find_element("css selector", "#outcomes .table.long")
    first_column = "#outcomes .table.long tbody tr:not([hidden]) td:first-child"
    header = table.find_elements("css selector", "th")[1]
    browser.execute_script("arguments[0].click(); arguments[0].click()", header)
    assert texts(browser, first_column) == IDS[::-1]
    table.find_element("css selector", "input").send_keys("a&b")
    assert texts(browser, first_column) == ["<b>A&B</b>"]
    address = table.find_element("link text", "CSV").get_attribute("href")
    assert "\n'=1+1," in base64.b64decode(address.partition(",")[2]).decode()
