"""Downloads, from a server on loopback."""

import base64
import gzip
import hashlib
import os
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
import xarray as xr
from numpy.testing import assert_allclose

from crugp.cli import main
from crugp.data.fetch import checksums, transfer
from crugp.data.fetch.catalogue import CATALOGUE
from crugp.data.fetch.credentials import hide_credentials, masked, revealed
from crugp.data.fetch.download import cache_path, fetch, local_files
from crugp.errors import InputError


class Handler(BaseHTTPRequestHandler):
    """Each path's replies in turn, then the last again: (status, body, length, headers)."""

    def do_GET(self):
        self.server.requests.append(self.path)
        replies = self.server.replies.get(self.path, [(404, b"", 0)])
        self.server.logins.append(self.headers["Authorization"])
        status, body, length, *headers = replies.pop(0) if len(replies) > 1 else replies[0]
        self.send_response(status)
        for header in headers:
            self.send_header(*header)
        if length is not None:
            self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.replies = {}
        server.requests = []
        server.logins = []
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("CRUGP_MIRROR", server.url)
        monkeypatch.setenv("CRUGP_HIDDEN_URLS", "{}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(transfer, "RETRY_PAUSES", (0, 0))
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
        (lambda body: (206, body, len(body)), "HTTP 206"),
        (lambda body: (200, body, None, ("Content-Encoding", "br")), "encodes it as br"),
        (lambda body: (200, b"ff\r\nab", None, ("Transfer-Encoding", "chunked")), "cut short"),
        (lambda body: (302, b"", 0, ("Location", "/CRUTEM3v.nc")), "redirects without end"),
        (lambda body: (503, b"", 0, ("Retry-After", "3600")), "a wait of 60 min"),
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


TABLE = b"lon,lat,value\n" + b"".join(b"%d,%d,%d\n" % (n, n % 7, n * n % 11) for n in range(60))
GZIP = ("Content-Encoding", "gzip")


@pytest.mark.parametrize("kept", [0, 5, 100, -8, -1])
def test_a_gzip_encoded_reply_that_is_cut_off_is_never_cached(server, kept):
    packed = gzip.compress(TABLE)
    server.replies["/a.csv"] = [(200, packed[:kept], None, GZIP)]
    with pytest.raises(InputError):
        fetch(f"{server.url}/a.csv")
    assert not list(Path("data/raw").iterdir())
    server.replies["/a.csv"] = [(200, packed[:-1], None, GZIP), (200, packed, None, GZIP)]
    assert fetch(f"{server.url}/a.csv").read_bytes() == TABLE


@pytest.mark.parametrize("layers", [1, 2])
def test_a_gzip_file_may_be_gzip_encoded_too(server, layers):
    body = gzip.compress(TABLE) if layers == 1 else gzip.compress(gzip.compress(TABLE))
    server.replies["/a.csv.gz"] = [(*whole(body), GZIP)]
    assert fetch(f"{server.url}/a.csv.gz").read_bytes() == TABLE


def test_text_of_unknown_length_gets_a_warning(server, caplog):
    server.replies |= {"/a.csv": [whole(TABLE)], "/b.csv": [(200, TABLE, None)]}
    fetch(f"{server.url}/a.csv")
    assert "no length" not in caplog.text
    fetch(f"{server.url}/b.csv")
    assert "no length" in caplog.text


@pytest.mark.parametrize(("header", "seconds"), [("7", 7), ("date", 90), ("soon", 0)])
def test_retry_after_is_obeyed(server, monkeypatch, header, seconds):
    header = formatdate(time.time() + 90, usegmt=True) if header == "date" else header
    server.replies["/a.csv"] = [(429, b"", 0, ("Retry-After", header)), whole(TABLE)]
    pauses = []
    monkeypatch.setattr(transfer, "time", SimpleNamespace(sleep=pauses.append))
    assert fetch(f"{server.url}/a.csv").read_bytes() == TABLE
    assert pauses == [pytest.approx(seconds, rel=0.2)]


def test_an_older_version_is_a_fallback_and_is_recorded(server, field, read, caplog):
    field.to_netcdf("f.nc")
    new, old = CATALOGUE["crutem5"].file_names
    server.replies[f"/{old}"] = [whole(Path("f.nc").read_bytes())]
    for _ in range(2):
        assert read("crutem5").attrs["source_address"] == f"{server.url}/{old}"
    assert server.requests == [f"/{new}", f"/{old}"]
    assert f"the older data/raw/{old}" in caplog.text
    for name in (old, new):
        (field * 2).to_netcdf(f"data/raw/{name}")
        assert read("crutem5").attrs["source_address"] == f"data/raw/{name}"


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("crutem5", "CRUTEM.5.1.0.0.anomalies.nc"),
        ("hadcrut5", "HadCRUT.5.0.2.0.anomalies.ensemble_mean.nc"),
        ("http://ann:pw@127.0.0.1:1/a.nc", "a-9374c9cd4df6.nc"),
    ],
)
def test_a_copy_that_version_0_1_made_is_still_used(server, source, name):
    Path("data/raw").mkdir(parents=True)
    Path("data/raw", name).write_bytes(b"CDF")
    assert fetch(hide_credentials(source)).name == name
    assert not server.requests


def assert_nowhere(secret, *texts):
    assert not any(secret in text for text in texts)
    for path in Path().rglob("*"):
        assert secret not in path.name
        if path.is_file() and path.name != "mine.yaml":
            assert secret.encode() not in path.read_bytes(), path


def test_credentials_reach_only_the_server(server, capsys, monkeypatch):
    login = server.url.replace("//", "//ann:sesame@")
    server.replies["/a.csv?token=sesame"] = [(503, b"", 0), whole(TABLE)]
    main(["interpolate", f"{login}/a.csv?token=sesame", "-o", "out.nc", "--target", "10"])
    assert server.logins == [f"Basic {base64.b64encode(b'ann:sesame').decode()}"] * 2
    assert xr.load_dataset("out.nc").source.startswith(f"{server.url}/a.csv?token=hidden-")
    main(["inspect", f"{login}/a.csv?token=sesame", "--variable", "none"])
    monkeypatch.setenv("CRUGP_MIRROR", login)
    for source in (f"{login}/gone.nc", "crutem4", login.replace("ann:", "127.0.0.1:a/b#")):
        with pytest.raises(SystemExit):
            main(["inspect", source])
    assert_nowhere("sesame", *capsys.readouterr())


@pytest.mark.parametrize(
    "url",
    [
        "HTTPS://ann:se@same@host/a.nc",
        "https://sesame@host:8080/a@b.nc",
        "https://host/a.nc?X-Amz-Signature=sesame&v=1#top",
        "https://host/a.nc?v=1&api_key=sesame",
    ],
)
def test_masking_is_undone_only_for_the_request(url):
    public = hide_credentials(url)
    assert "same" not in public and masked(public) == public and revealed(public) == url
    assert cache_path(public) == cache_path(url)
    if "#" not in url:
        assert revealed(hide_credentials(f"{url}1:counts").removesuffix(":counts")) == f"{url}1"


def test_only_a_password_leaves_the_cache_name_unchanged():
    logins = ["ann:a@host/f?token=1", "ann:b@host/f?token=1", "bob:a@host/f?token=1"]
    ann, again, bob, other = (cache_path(f"http://{u}") for u in [*logins, "ann:a@host/f?token=2"])
    assert ann == again and len({ann, bob, other}) == 3


@pytest.mark.parametrize("url", ["http://host:80/a@b.nc?monk=1", "http://[::1]/a@b", "a:b@c.nc"])
def test_an_address_without_credentials_is_left_alone(url):
    assert masked(url) == url


def test_the_workflow_keeps_a_copy_and_replaces_a_deleted_one(server):
    Path(".cache").touch()  # It runs without the user's cache too.

    def run(*options):
        command = [sys.executable, "-m", "crugp", "run", "mine.yaml", "-c1", *options]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert_nowhere("sesame", done.stdout, done.stderr)
        return done

    source = server.url.replace("//", "//ann:sesame@") + "/a.csv"
    Path("mine.yaml").write_text(f"analyses: {{a: {{source: '{source}'}}}}")
    copy = cache_path(source)
    target = "results/a/observations.nc"
    copy.parent.mkdir(parents=True)
    copy.write_bytes(TABLE)
    assert run(target, "--forceall").returncode == 0
    assert copy.read_bytes() == TABLE and not server.requests
    assert "Nothing to be done" in run(target, "-n").stdout
    copy.unlink()
    assert "HTTP 404" in run(target).stderr
    server.replies["/a.csv"] = [whole(TABLE + b"61,3,5\n")]
    assert run(target).returncode == 0
    assert xr.load_dataset(target).sizes["point"] == 61
    assert all(server.logins)


def test_cache_paths_are_safe_and_distinct():
    tails = ["a/x.nc", "b/x.nc", "a/x.nc?v=2", "..%2F..%2Fx.nc", "", "{a} b.nc"]
    paths = {cache_path(f"http://127.0.0.1/{tail}") for tail in tails}
    assert len(paths) == len(tails)
    assert {path.parent for path in paths} == {Path("data/raw")}
    assert not any(sign in path.name for path in paths for sign in "{} ?")


@pytest.mark.parametrize("is_writable", [True, False])
def test_a_large_checksum_is_remembered_where_it_can_be(monkeypatch, is_writable):
    monkeypatch.setattr(checksums, "_QUICK_BYTES", 0)
    if not is_writable:
        Path(".cache").touch()
    Path("a.csv").write_bytes(TABLE)
    assert checksums.checksum([Path("a.csv")]) == hashlib.sha256(TABLE).hexdigest()
    assert Path(".cache/crugp").is_dir() == is_writable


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
    code = (
        "import sys, crugp.data.fetch.download, crugp.data.layers; "
        "print({'numpy', 'pint', 'requests', 'xarray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_unpacked_copies_go_once_their_process_is_killed():
    Path("a.csv.gz").write_bytes(gzip.compress(TABLE))
    Path("temp/crugp-notes").mkdir(parents=True)
    code = (
        "from pathlib import Path; from crugp.data.fetch.unpack import unpacked; "
        "print(unpacked([Path('a.csv.gz')])[0].path, flush=True); input()"
    )
    command = [sys.executable, "-c", code]
    options = {"env": os.environ | {"TMPDIR": str(Path("temp").absolute())}, "text": True}

    def unpack_again():
        subprocess.run(command, input="\n", capture_output=True, check=True, **options)

    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options) as run:
        copy = Path(run.stdout.readline().strip())
        unpack_again()
        assert copy.read_bytes() == TABLE
        run.kill()
    assert copy.exists()
    unpack_again()
    assert list(Path("temp").iterdir()) == [Path("temp/crugp-notes")]


def test_a_killed_downloads_partial_file_goes_with_the_next(server):
    server.replies["/a.csv"] = [whole(TABLE)]
    code = (
        "import signal, sys; from crugp.data.fetch import download; "
        "download._install = lambda *_: signal.raise_signal(signal.SIGKILL); "
        "download.fetch(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, f"{server.url}/a.csv"], check=False)
    (partial,) = Path("data/raw").iterdir()
    assert fetch(f"{server.url}/a.csv").read_bytes() == TABLE
    assert not partial.exists()
