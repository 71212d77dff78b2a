"""Downloads, from a server of the test's own on this machine."""

import csv
import hashlib
import socket
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import pytest

import mpec
from mpec.files import sources
from mpec.files.reading.toml import read_toml
from mpec.jobs.init import outside_files

LOOPBACK = "127.0.0.1"
CHINA = sources.downloads()["china"]
PLACES = "china/upstream/cityinfo.csv"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(path := unquote(self.path))
        if (content := self.server.files.get(path)) is None:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Length", str(len(content) + self.server.withheld))
        self.end_headers()
        return self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def nothing_leaves_this_machine(monkeypatch, tmp_path):
    look_up = socket.getaddrinfo

    def only_loopback(host, *rest, **named):
        assert host == LOOPBACK
        return look_up(host, *rest, **named)

    monkeypatch.setattr("socket.getaddrinfo", only_loopback)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr("mpec.files.sources.users_data_folder", lambda: tmp_path / "users")


@pytest.fixture
def server():
    with HTTPServer((LOOPBACK, 0), Handler) as serving:
        serving.asked, serving.withheld = [], 0
        serving.url = f"http://{LOOPBACK}:{serving.server_port}"
        threading.Thread(target=serving.serve_forever, args=[0.01], daemon=True).start()
        yield serving
        serving.shutdown()


def served(download):
    return f"/{download.repository}/{download.commit}/{download.path}"


@pytest.fixture
def mirror(server, monkeypatch):
    """China's list of files, each of which holds its own name."""
    server.files = {served(each): each.file.encode() for each in CHINA}
    listed = [replace(x, sha256=hashlib.sha256(x.file.encode()).hexdigest()) for x in CHINA]
    others = {name: files for name, files in sources.downloads().items() if name != "china"}
    monkeypatch.setattr("mpec.files.sources.downloads", lambda: others | {"china": listed})
    return server


@pytest.fixture
def fetch(command, mirror, out):
    return lambda **named: command(
        "data", "fetch", "china", "--data", out, "--mirror", mirror.url, **named
    )


def test_the_published_files_pass_their_hashes_and_suit_the_china_run(server, data, out):
    with (data / "china/upstream/manifest.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    server.files = {
        "/{github_repository}/{commit}/{path}".format(**row): (
            data / "china/upstream" / row["file"]
        ).read_bytes()
        for row in rows
    }
    with (data / "upstream/manifest.csv").open(encoding="utf-8") as file:
        for _, *place, _, _ in (row for row in csv.reader(file) if row[0] == "china"):
            server.files["/" + "/".join(place)] = data.joinpath("upstream", *place).read_bytes()
    assert len(mpec.fetch_data("china", out, mirror=server.url).downloaded) == len(server.files)
    absent = {run.name: run.absent for run in mpec.list_runs(out)}
    assert absent["china"] == absent["china-2005"] == ()


def test_credits_are_shown_and_nothing_is_fetched_twice(fetch, mirror, out):
    said = fetch()
    assert all(words in said for words in ("Lin Ma", "GPL-3.0", "Peking", "public domain"))
    assert all((out / each.file).read_text("utf-8") == each.file for each in CHINA)
    (out / PLACES).unlink()
    assert "21 files, 1 of them new" in fetch()
    assert len(mirror.asked) == 22


def test_runs_find_what_was_fetched_with_no_folder_named(mirror, tmp_path):
    assert mpec.fetch_data("china", mirror=mirror.url).folder == tmp_path / "users"
    assert mpec.load_run("china-2005").locate(f"{{data}}/{PLACES}").read_text() == PLACES
    absent = {run.name: len(run.absent) for run in mpec.list_runs()}
    assert (absent["china-2005"], absent["china-full"]) == (0, 2)


@pytest.mark.parametrize(("content", "cause"), [(b"other", "SHA-256"), (None, "HTTP 404")])
def test_a_bad_file_is_not_kept_and_the_good_ones_are(fetch, mirror, out, content, cause):
    mirror.files[served(CHINA[1])] = content
    assert cause in fetch(status=2)
    assert [path for path in out.rglob("*") if path.is_file()] == [out / CHINA[0].file]


def test_a_download_that_breaks_off_is_not_kept(fetch, mirror, out):
    mirror.withheld = 5
    assert "the connection failed" in fetch(status=2)
    assert not out.exists()


def test_an_edited_file_is_not_overwritten(fetch, out):
    fetch()
    (out / PLACES).write_text("my corrections")
    assert "cityinfo.csv is not the published file" in fetch(status=2)
    assert (out / PLACES).read_text() == "my corrections"


def test_no_table_is_made_from_a_damaged_download(command, fetch, out):
    fetch()
    (damaged := next(out.rglob("*.mat"))).write_bytes(b"")
    said = command("check", "china", "--data", out, status=2)
    assert f"{damaged} is not the published file" in said and "mpec data fetch china" in said


def test_a_bad_name_mirror_or_folder_is_refused(command, fetch, mirror, out):
    call = "data", "fetch", "chna", "--mirror", mirror.url
    assert "Did you mean 'china'" in command(*call, status=2)
    assert "no web address" in command("data", "fetch", "china", "--mirror", "here", status=2)
    out.write_text("a file")
    assert "change --data" in fetch(status=2)


def test_an_address_is_pinned_to_its_commit():
    address = next(each for each in CHINA if each.file.endswith("铁路_polyline.shp")).address()
    assert address.startswith("https://raw.githubusercontent.com/fanfyh/ShortestDistance/bbef0641c")
    assert address.isascii()
    assert unquote(address).endswith("/data-raw/2000年道路交通图/铁路_polyline.shp")


@pytest.mark.parametrize("run", [x for x in mpec.list_runs() if x.needs], ids=lambda x: x.name)
def test_a_run_says_how_to_get_each_of_its_files_and_fetches_none(command, run, out, monkeypatch):
    assert [x for x in outside_files(read_toml(run.path)) if not sources.how_to_get(x)] == []
    monkeypatch.setattr("socket.getaddrinfo", None)
    for job in ("check", "estimate"):
        said = command(job, run.name, "--data", out, status=2)
        fetches = (f'mpec data fetch {name} --data "{out}"' for name in sources.downloads())
        assert any(each in said for each in fetches) or "github.com/" in said
        assert "--data or MPEC_DATA" in said
    assert not out.exists()
