"""Downloads, from a server on loopback."""

import gzip
import hashlib
import socket
import subprocess
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from crugp.data.fetch import download
from crugp.data.fetch.catalogue import CATALOGUE
from crugp.data.fetch.download import cache_path, fetch, local_files
from crugp.errors import InputError


class Handler(BaseHTTPRequestHandler):
    """Gives each path's replies in turn, then the last again: (status, body, declared length)."""

    def do_GET(self):
        self.server.requests.append(self.path)
        replies = self.server.replies.get(self.path, [(404, b"", 0)])
        status, body, length = replies.pop(0) if len(replies) > 1 else replies[0]
        self.send_response(status)
        if length is not None:
            self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.replies, server.requests = {}, []
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("CRUGP_MIRROR", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(download, "RETRY_PAUSES", (0, 0))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def content(field):
    field.rename(tas="temp").assign(other=field["tas"]).to_netcdf("f.nc", format="NETCDF3_CLASSIC")
    return Path("f.nc").read_bytes()


def whole(body):
    return 200, body, len(body)


def test_downloads_once_and_records_the_checksum(server, content, read, summer):
    server.replies["/CRUTEM3v.nc"] = [whole(content)]
    result = read("crutem3v", years=2010, months="4-9")
    assert_allclose(result["observed"][0], summer)
    digest = hashlib.sha256(content).hexdigest()
    assert result.attrs["source_sha256"] == digest
    assert "doi:" in result.attrs["source_credit"]
    assert Path("data/raw/CRUTEM3v.nc.sha256").read_text().split() == [digest, "CRUTEM3v.nc"]
    assert fetch("crutem3v") == Path("data/raw/CRUTEM3v.nc")
    assert len(server.requests) == 1


def test_retries_and_gzip(server, content):
    packed = gzip.compress(content)
    server.replies["/a.nc.gz"] = [(503, b"", 0), (200, packed[:99], len(packed)), whole(packed)]
    assert fetch(f"{server.url}/a.nc.gz").read_bytes() == content


def test_the_next_mirror_is_tried(server, content, monkeypatch):
    addresses = f"{server.url}/gone/a.nc", f"{server.url}/here/a.nc"
    monkeypatch.setitem(CATALOGUE, "mine", replace(CATALOGUE["crutem3v"], addresses=addresses))
    monkeypatch.delenv("CRUGP_MIRROR")
    server.replies["/here/a.nc"] = [whole(content)]
    assert fetch("mine").read_bytes() == content
    assert server.requests == ["/gone/a.nc", "/here/a.nc"]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (lambda body: (404, b"", 0), "HTTP 404"),
        (lambda body: (200, body[:999], len(body)), "cut short"),
        (lambda body: (200, body[:999], None), "truncated"),
        (lambda body: (200, gzip.compress(body)[:999], None), "truncated"),
        (lambda body: whole(b"<html>Moved</html>"), "web page"),
    ],
)
def test_a_failure_leaves_nothing_and_says_what_to_do(server, content, reply, cause):
    server.replies["/CRUTEM3v.nc"] = [reply(content)]
    with pytest.raises(InputError) as failure:
        fetch("crutem3v")
    for part in (f"{server.url}/CRUTEM3v.nc", cause, "data/raw/CRUTEM3v.nc"):
        assert part in str(failure.value)
    assert not list(Path("data/raw").iterdir())


def test_no_connection():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        with pytest.raises(InputError, match="no connection"):
            fetch(f"http://127.0.0.1:{ours.getsockname()[1]}/a.nc")


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_file_placed_by_hand_needs_no_network(server, content, suffix):
    Path("data/raw").mkdir(parents=True)
    placed = Path(f"data/raw/gistemp250_GHCNv4.nc{suffix}")
    placed.write_bytes(gzip.compress(content) if suffix else content)
    assert fetch("gistemp").read_bytes() == content
    assert placed.exists() and not server.requests


def test_cache_paths_are_safe_and_distinct():
    tails = ["a/x.nc", "b/x.nc", "a/x.nc?v=2", "..%2F..%2Fx.nc", "", "{a} b.nc"]
    paths = {cache_path(f"http://127.0.0.1/{tail}") for tail in tails}
    assert len(paths) == len(tails)
    assert {path.parent for path in paths} == {Path("data/raw")}
    assert not any(sign in path.name for path in paths for sign in "{} ?")


def test_local_files():
    Path("in [1]/.git").mkdir(parents=True)
    for name in ("b.nc", "a.nc", ".git/config"):
        Path("in [1]", name).touch()
    expected = [Path("in [1]/a.nc"), Path("in [1]/b.nc")]
    assert local_files("in [1]") == local_files("in*/*.nc") == expected
    with pytest.raises(InputError, match=r"none\.nc: no such file"):
        local_files("none.nc")
    with pytest.raises(InputError, match="Did you mean crutem3v"):
        local_files("crutem3w")


def test_import_is_light():
    code = "import sys, crugp.data.fetch.download; print({'numpy', 'pooch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
