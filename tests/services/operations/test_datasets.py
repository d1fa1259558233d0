"""`datasets fetch` against a loopback server laid out as PhysioNet is. PhysioNet is never asked."""

import hashlib
import random
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest

from whosebeat_services.base.errors import OperationError
from whosebeat_services.cli.main import build_parser
from whosebeat_services.operations import fetching

FILES = {"100.hea": b"header", "x y/100.dat": random.Random(0).randbytes(200_000), "empty": b""}
DATA = "x y/100.dat"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name, asked = unquote(self.path).removeprefix("/mitdb/1.0.0/"), self.headers["Range"]
        self.server.requests.append((name, asked))
        if name not in self.server.files:
            return self.send_error(404)
        start = int(asked[6:-1]) if asked and self.server.ranges else 0
        body = self.server.files[name][start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        cut = name == DATA and self.server.cuts and self.server.cuts.pop()
        return self.wfile.write(body[:cut] if cut else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.setattr(fetching, "_PAUSES_S", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        sums = "".join(f"{hashlib.sha256(data).hexdigest()} {name}\n" for name, data in FILES.items())
        server.files, server.requests = FILES | {"SHA256SUMS.txt": sums.encode()}, []
        server.ranges, server.cuts, server.folder = True, [], tmp_path / "mitdb"
        url = f"http://127.0.0.1:{server.server_port}"
        args = build_parser().parse_args(
            ["datasets", "fetch", "mitdb", "--data", str(tmp_path), "--mirror", url]
        )
        server.fetch = lambda: args.run(args)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def held(mirror):
    files = (path for path in mirror.folder.rglob("*") if path.is_file())
    return {str(path.relative_to(mirror.folder)): path.read_bytes() for path in files}


def test_a_second_run_fetches_only_what_is_damaged(mirror):
    assert not mirror.fetch()
    (mirror.folder / "100.hea").write_bytes(b"damaged")
    mirror.requests.clear()
    mirror.fetch()
    assert held(mirror) == mirror.files
    assert [name for name, _ in mirror.requests] == ["SHA256SUMS.txt", "100.hea"]


@pytest.mark.parametrize("ranges", [True, False])
def test_an_interrupted_download_resumes_in_the_next_run(mirror, ranges):
    mirror.ranges, mirror.cuts = ranges, [30_000] * 3
    with pytest.raises(OperationError, match="again to resume"):
        mirror.fetch()
    assert DATA not in held(mirror)
    (part := mirror.folder / "x y" / ".100.dat.part").write_bytes(FILES[DATA][: part.stat().st_size or 9])
    size = part.stat().st_size
    mirror.fetch()
    assert held(mirror) == mirror.files
    assert [asked for name, asked in mirror.requests if name == DATA][-1] == f"bytes={size}-"


def test_a_file_with_a_wrong_checksum_never_gets_its_name(mirror):
    mirror.files[DATA] = b"something else"
    with pytest.raises(OperationError, match="checksum is wrong"):
        mirror.fetch()
    assert DATA not in held(mirror)


@pytest.mark.parametrize(
    ("listing", "message"), [(f"{'0' * 64} ../other", "outside the data set"), ("<html>", "not a list")]
)
def test_a_bad_list_writes_nothing(mirror, listing, message):
    mirror.files["SHA256SUMS.txt"] = listing.encode()
    with pytest.raises(OperationError, match=message):
        mirror.fetch()
    assert not list(mirror.folder.parent.iterdir())
