"""One embedded system and one on Apache Kafka serve all tests. Each test starts with nobody known."""

import asyncio

import pytest
import wfdb
from redis.asyncio import Redis

from callers import redis_of
from harness import children_of, is_running, running
from issuer import issuing
from receiver import SECRET, receiving
from secured import started
from whosebeat_services.base.sealing import use_keys
from whosebeat_services.base.settings import Settings
from whosebeat_services.local.redis_server import local_redis
from whosebeat_services.stores import encryption_keys, redis_client

use_keys([bytes(32)])  # For the stages that tests build in this process.

MLLP = ("--mllp-port", "0", "--mllp-allow", "127.0.0.1")


@pytest.fixture(scope="session")
def receiver():
    """Where the embedded system posts its alarms."""
    with receiving() as receiver:
        yield receiver


@pytest.fixture(scope="session")
def issuer():
    """The embedded system's sign-on provider."""
    with issuing() as issuer:
        yield issuer


@pytest.fixture(scope="session")
def embedded_system(tmp_path_factory, receiver, issuer):
    webhook = {"WHOSEBEAT_WEBHOOK_URLS": receiver.url, "WHOSEBEAT_WEBHOOK_SECRET": SECRET}
    with running(
        tmp_path_factory.mktemp("embedded"),
        *MLLP,
        "--silent-wards",
        "hush, still",
        **webhook,
        **issuer.settings,
    ) as system:
        yield system


@pytest.fixture(scope="session")
def kafka_system(java, tmp_path_factory):
    with running(tmp_path_factory.mktemp("kafka"), "--kafka", "local", *MLLP) as system:
        yield system
        children = children_of(system.process.pid)
    assert len(children) == 8, "Redis, Kafka and six services"
    assert system.process.returncode == 0
    assert not any(map(is_running, children)), "Ctrl-C left a process behind"


@pytest.fixture(scope="module")
def on_empty_redis(tmp_path_factory):
    """Runs `test(redis)`, with no service beside it."""

    async def run(test):
        async with await redis_client.connect(url) as redis:
            await redis.flushall()
            await test(redis)

    with started(local_redis(tmp_path_factory.mktemp("redis"), {"appendonly": "no"})) as ((url, _),):
        yield lambda test: asyncio.run(run(test))


@pytest.fixture
def embedded(embedded_system):
    yield embedded_system
    embedded_system.erase_patients()


@pytest.fixture
def on_kafka(kafka_system):
    yield kafka_system
    kafka_system.erase_patients()


@pytest.fixture
def system_keys(on_kafka):
    use_keys(encryption_keys.read_keys(Settings(), on_kafka.folder))
    yield
    use_keys([bytes(32)])


@pytest.fixture(params=["embedded", "on_kafka"])
def system(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def write_record(tmp_path):
    def write(name, rec):
        count = len(rec.leads)
        signal = rec.samples.T.astype(float)
        wfdb.wrsamp(
            name, rec.fs, ["mV"] * count, list(rec.leads), signal, fmt=["16"] * count, write_dir=tmp_path
        )
        return tmp_path / f"{name}.hea"

    return write


@pytest.fixture
def with_redis(embedded):
    """Run a coroutine function on an empty database of the system's Redis."""
    options = redis_of(embedded).connection_pool.connection_kwargs

    async def run(work):
        address = {name: options[name] for name in ("host", "port", "password")}
        async with Redis(**address, db=9, protocol=2) as redis:
            try:
                return await work(redis)
            finally:
                await redis.flushdb()

    return lambda work: asyncio.run(run(work))
