"""Callers other than the admin, and a look into a running system's Redis."""

import http.client
import json
import time
from contextlib import closing, contextmanager, suppress
from urllib.parse import urlsplit

import redis

from whosebeat_services.base.sealing import sealed_with, unseal


def issue(system, role, wards=None, **more):
    asked = {"name": f"a {role}", "role": role, "wards": wards, **more}
    status, issued = system.request("api", "POST", "/v1/tokens", asked)
    assert status == 201, issued
    return issued


def bearer(token):
    return {"Authorization": f"Bearer {token['token'] if isinstance(token, dict) else token}"}


@contextmanager
def answer(system, method, path, headers, content=None, service="api", source="127.0.0.1"):
    """Yield the response unread, so that an endless one can be looked at too."""
    address = urlsplit(system.services[service]).netloc
    with closing(http.client.HTTPConnection(address, timeout=30, source_address=(source, 0))) as connection:
        connection.request(method, path, content and json.dumps(content), headers)
        yield connection.getresponse()


def sign_in(system, token):
    """Return the headers of a browser that has signed in, and those of the page in it."""
    with answer(system, "POST", "/v1/session", {}, {"token": token}) as response:
        assert response.status == 201
        cookie = {"Cookie": response.headers["Set-Cookie"].partition(";")[0]}
        return cookie, cookie | {"X-CSRF-Token": json.load(response)["csrf_token"]}


def text_so_far(response):
    """All of an answer, or of an event stream what comes at once."""
    if response.headers.get_content_type() != "text/event-stream":
        return response.read().decode(errors="replace")
    response.fp.raw._sock.settimeout(0.7)
    parts, deadline = [], time.monotonic() + 0.7
    with suppress(TimeoutError):
        while (part := response.read1()) and not (parts and time.monotonic() > deadline):
            parts.append(part)
    return b"".join(parts).decode(errors="replace")


def redis_of(system):
    lines = (system.folder / "redis" / "valkey.conf").read_text().splitlines()
    options = {name: json.loads(value) for name, value in (line.split(" ", 1) for line in lines)}
    return redis.Redis("127.0.0.1", int(options["port"]), password=options["requirepass"], protocol=2)


def stored_values(client):
    """Yield every key's name with each thing that it holds."""
    readers = {
        b"string": lambda name: [client.get(name) or b""],
        b"hash": lambda name: [part for field in client.hgetall(name).items() for part in field],
        b"list": lambda name: client.lrange(name, 0, -1),
        b"set": client.smembers,
        b"zset": lambda name: client.zrange(name, 0, -1),
        b"stream": lambda name: [value for _, fields in client.xrange(name) for value in fields.values()],
        b"none": lambda _: [],
    }
    for name in client.scan_iter(count=1000):
        for value in readers[client.type(name)](name):
            yield name.decode(), value


def stores_naming(client, text):
    """The kinds of key that hold a text, in the clear or sealed. It needs the system's keys in use."""
    return {
        name.split(":")[2]
        for name, value in stored_values(client)
        if text.encode() in (unseal(value, name) if sealed_with(value) else value)
    }
