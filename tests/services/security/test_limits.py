"""What is too large, too deep, too fast or simply broken. benchmarks/refusals.py has the time and memory."""

import asyncio
import gzip
import json
import os
import time
from contextlib import ExitStack, suppress

import aiohttp
import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wire
from harness import TOKEN, body, eventually
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts import limits
from whosebeat_services.contracts.bodies import FieldError
from whosebeat_services.hosting.http_server import listen, serve_http
from whosebeat_services.ingest.chunks import chunk_records, parse_chunk
from whosebeat_services.local.catalog import build_service
from whosebeat_services.local.embedded import MemoryBroker
from whosebeat_services.security.rate_limits import RateLimit

CHUNKS = ("ingest", "POST", "/v1/streams/limits/chunks")
UPLOAD = ("api", "POST", "/v1/patients/limits/enrollments/upload")
ECG = simulate_ecg(1, 10).slice(0, 0.02)
GOOD = json.dumps(body(ECG)).encode()
FORM = {"Content-Type": "multipart/form-data; boundary=b"}
PART = b'--b\r\nContent-Disposition: form-data; name="file"; filename="%s"\r\n\r\n1\r\n'


def with_samples(text):
    return json.dumps(body(ECG) | {"samples": "@"}).encode().replace(b'"@"', text)


CASES = {
    "bomb": (CHUNKS, lambda: gzip.compress(bytes(2**20)) * 1000, {}, 413, "unpacks to over 64 MiB"),
    "members": (CHUNKS, lambda: gzip.compress(b"") * 3000, {}, 400, "2000 gzip members"),
    "cut-gzip": (CHUNKS, lambda: gzip.compress(GOOD)[:-4], {}, 400, "cut short"),
    "not-deflate": (CHUNKS, lambda: GOOD, {"Content-Encoding": "deflate"}, 400, "Content-Encoding"),
    "coding": (CHUNKS, lambda: GOOD, {"Content-Encoding": "br"}, 415, "gzip or deflate"),
    "samples": (CHUNKS, lambda: with_samples(b"[[%b0]]" % (b"0," * 2**24)), {}, 422, "16,777,216"),
    "rows": (CHUNKS, lambda: with_samples(b"[%b[]]" % (b"[]," * 10**5)), {}, 422, "100001 rows"),
    "nesting": (CHUNKS, lambda: with_samples(b"[" * 10**5 + b"]" * 10**5), {}, 400, "nested"),
    "leads": (CHUNKS, lambda: wire.binary(ECG, leads=list(map(str, range(33)))), {}, 422, "<= 32"),
    "fs": (CHUNKS, lambda: wire.binary(ECG, fs=1e9), {}, 422, "<= 20000"),
    "version": (CHUNKS, lambda: wire.binary(ECG, version=2), {}, 422, "version"),
    "odd-bytes": (CHUNKS, lambda: wire.binary(ECG, samples=b"123"), {}, 422, "3 bytes"),
    "entities": (CHUNKS, lambda: b'<!DOCTYPE a [<!ENTITY b "c">]><Observation/>', {}, 422, "DOCTYPE"),
    "deep-xml": (CHUNKS, lambda: b"<a>" * 1000, {}, 422, "64 levels"),
    "parts": (UPLOAD, lambda: PART % b"a" * 300 + b"--b--\r\n", FORM, 400, "256 parts"),
    "cut-form": (UPLOAD, lambda: PART % b"a", FORM, 400, "cut short"),
    "no-boundary": (UPLOAD, lambda: b"", {"Content-Type": "multipart/form-data"}, 400, "not valid"),
    "file-name": (UPLOAD, lambda: PART % b"\xff" + b"--b--\r\n", FORM, 422, "UTF-8"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_refusal_names_the_limit(embedded, case):
    route, data, headers, status, words = CASES[case]
    code, answer = embedded.request(*route, data(), {"Authorization": f"Bearer {TOKEN}"} | headers)
    assert code == status, answer
    assert words in answer["error"]


def test_large_bodies_wait_their_turn_while_ordinary_chunks_go_through(embedded):
    size, large = limits.MAX_HELD_BYTES // 3, GOOD + b" " * 2**20

    def answers_while_full():
        with ExitStack() as stack:
            for _ in range(3):
                connection = stack.enter_context(embedded.connect("ingest"))
                headers = {"Authorization": f"Bearer {TOKEN}", "Content-Length": str(size)}
                connection.request(*CHUNKS[1:], bytes(size - 1), headers)
            time.sleep(0.3)  # For the server to read them; if it has not, this is tried again.
            return [embedded.request(*CHUNKS, data)[0] for data in (large, GOOD)]

    eventually(lambda: answers_while_full() == [503, 202], 30)
    eventually(lambda: embedded.request(*CHUNKS, large)[0] == 202, 20)


def test_a_sender_that_is_too_fast_is_told_to_wait():
    async def run():
        slow, listener = Settings(admin_token=TOKEN, rate_limit=1), listen("127.0.0.1", 0, "")
        base = f"http://127.0.0.1:{listener.getsockname()[1]}"
        async with (
            serve_http(await build_service("ingest", None, MemoryBroker(), slow), listener, slow, {}),
            aiohttp.ClientSession(base, headers={"Authorization": f"Bearer {TOKEN}"}) as session,
        ):
            answers = [await session.post(CHUNKS[2], data=GOOD) for _ in range(30)]
            refused = next(answer for answer in answers if answer.status != 202)
            assert (answers[0].status, refused.status) == (202, 429)
            assert (await session.get("/readyz")).status == 200
            await asyncio.sleep(int(refused.headers["Retry-After"]))
            assert (await session.post(CHUNKS[2], data=GOOD)).status == 202

    asyncio.run(run())


def test_one_sender_does_not_use_up_anothers_rate():
    rate = RateLimit(1)
    assert not all(rate.allows("a") for _ in range(100))
    assert rate.allows("b")


@pytest.mark.parametrize("indent", [None, 1])
def test_json_that_is_read_in_pieces_is_read_exactly(indent):
    samples = np.random.default_rng(0).normal(size=(2, 40_000)).round(4).astype(object)
    samples[:, ::97] = None
    data = json.dumps(body(ECG) | {"leads": ["I", "II"], "samples": samples.tolist()}, indent=indent)
    np.testing.assert_array_equal(parse_chunk(data.encode()).recording.samples, samples.astype(np.float32))


_VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats()
    | st.text(max_size=4)
    | st.binary(max_size=9),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)
_FIELDS = st.sampled_from([*msgspec.msgpack.decode(wire.binary(ECG)), "interleaved", "bed"])
_EDITS = st.lists(st.tuples(st.integers(0, 999), st.integers(0, 4), st.binary(max_size=4)), max_size=2)


@settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", 400)))
@given(st.sampled_from(["json", "binary", "fhir"]), st.dictionaries(_FIELDS, _VALUES, max_size=2), _EDITS)
@pytest.mark.filterwarnings("error")
def test_a_damaged_body_is_taken_or_refused_by_its_field(form, fields, edits):
    data = wire.binary(ECG, **fields)
    if form != "binary":
        data = msgspec.json.encode((body(ECG) if form == "json" else wire.observation(ECG)) | fields)
    for place, length, new in edits:
        at = place % (len(data) + 1)
        data = data[:at] + new + data[at + length :]
    with suppress(FieldError):
        assert chunk_records("s", parse_chunk(data))
