"""Apache Kafka on this machine: resolved with Maven, and run as one node in KRaft mode."""

import asyncio
import base64
import os
import re
import shutil
import socket
import subprocess
import tempfile
import uuid
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path

from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import LOOPBACK
from whosebeat_services.local.processes import Child, free_port

KAFKA_VERSION = "4.1.1"

_USUAL_PORT = 9092
_OLDEST_JAVA = 17
_START_S = 120
# It shares a few cores with the services, from which the optimising compiler would take one for minutes.
_BESIDE_OTHERS = ("-Xmx1g", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData")
# Its usual threads are for a machine of its own. Here each would wake to cold caches.
_FEW_THREADS = {
    "num.io.threads": 2,
    "num.network.threads": 1,
    "group.coordinator.threads": 1,
    "metadata.max.idle.interval.ms": 0,
}
_WAYS_ROUND = "or use a broker that is running with --kafka HOST:PORT, or leave --kafka out to run embedded"
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>whosebeat</groupId><artifactId>local-kafka</artifactId><version>1</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""


def find_java() -> str:
    """Raises `OperationError`, with the remedy, unless there is a Java that Kafka runs on."""
    home = os.environ.get("JAVA_HOME")
    java = (home and shutil.which("java", path=Path(home) / "bin")) or shutil.which("java")
    remedy = f"Install it (Debian: apt install default-jre-headless maven), {_WAYS_ROUND}"
    if not java:
        raise OperationError(f"--kafka local needs Java {_OLDEST_JAVA} or later, and found none. {remedy}")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False).stderr
    version = re.search(r'version "(?:1\.)?(\d+)', banner)
    if not version or int(version[1]) < _OLDEST_JAVA:
        found = f"is Java {version[1]}" if version else "does not run"
        raise OperationError(f"--kafka local needs Java {_OLDEST_JAVA} or later; {java} {found}. {remedy}")
    return java


@asynccontextmanager
async def local_kafka(folder: Path, report: Callable[[str], None]) -> AsyncIterator[tuple[str, Child]]:
    """Start a broker that keeps its data under `folder`. Yields its address and its process."""
    with claimed_port(_USUAL_PORT) as port:
        async with kafka_node(folder, port, report) as broker:
            yield f"{LOOPBACK}:{port}", broker


@contextmanager
def claimed_port(usual: int) -> Iterator[int]:
    """Java takes seconds to bind. Two systems that start together would both find the port free, and one
    would then publish to the other's broker. So the UDP port of that number stands as a claim."""
    with socket.socket(type=socket.SOCK_DGRAM) as claim:
        try:
            claim.bind((LOOPBACK, usual))
        except OSError:
            usual = 0
        yield free_port(usual)


@asynccontextmanager
async def kafka_node(
    folder: Path,
    port: int,
    report: Callable[[str], None],
    properties: Mapping[str, object] | None = None,
    *,
    cluster_id: str | None = None,
    format_options: Sequence[str] = (),
    java_options: Sequence[str] = (),
) -> AsyncIterator[Child]:
    """Start one node, and wait until `port` is open. `properties` replace those of a lone, plain broker.

    The nodes of a cluster share a `cluster_id`, and must be started together.
    """
    home, log = folder.resolve() / "kafka", folder / "logs" / "kafka.log"
    java = [find_java(), "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", *_BESIDE_OTHERS, *java_options]
    java += ["-cp", str(await _jars(log, report) / "*")]
    home.mkdir(parents=True, exist_ok=True)
    configuration = home / "server.properties"
    configuration.write_bytes(_properties(home / "data", port, free_port(), properties or {}))

    report(f"Starting Apache Kafka {KAFKA_VERSION}")
    if not (home / "data" / "meta.properties").exists():
        cluster_id = cluster_id or new_cluster_id()
        command = [*java, "kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", *format_options]
        async with Child("Kafka's StorageTool", [*command, "--config", configuration], log) as formatter:
            await formatter.finish()

    async def answers() -> bool:
        with suppress(OSError):
            _, writer = await asyncio.open_connection(LOOPBACK, port)
            writer.close()
            return True
        return False

    async with Child("Kafka", [*java, "kafka.Kafka", configuration], log) as broker:
        await broker.until(answers, _START_S)
        yield broker


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


async def _jars(log: Path, report: Callable[[str], None]) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "whosebeat"
    jars = cache / f"kafka-{KAFKA_VERSION}"
    if jars.is_dir():
        return jars
    maven = shutil.which("mvn")
    if not maven:
        raise OperationError(
            "--kafka local fetches Apache Kafka with Maven, and found no mvn. "
            f"Install it (Debian: apt install maven), {_WAYS_ROUND}"
        )
    report(f"Fetching Apache Kafka {KAFKA_VERSION} with Maven (45 MB, once)")
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        pom, fetched = Path(scratch) / "pom.xml", Path(scratch) / "jars"
        pom.write_text(_POM)
        goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
        command = [maven, "-B", "-q", "-f", str(pom), goal, f"-DoutputDirectory={fetched}"]
        async with Child("Maven", [*command, "-DincludeScope=runtime"], log.with_name("maven.log")) as fetch:
            await fetch.finish()
        # Only a whole set gets the name, so an interrupted fetch is repeated.
        if not jars.is_dir():
            fetched.rename(jars)
    return jars


def _properties(data: Path, port: int, controller_port: int, more: Mapping[str, object]) -> bytes:
    if "," in str(data):
        raise OperationError("Kafka cannot keep data under a path with a comma; choose another --data-dir")
    properties = {
        "process.roles": "broker,controller",
        "node.id": 1,
        "controller.quorum.voters": f"1@{LOOPBACK}:{controller_port}",
        "listeners": f"PLAINTEXT://{LOOPBACK}:{port},CONTROLLER://{LOOPBACK}:{controller_port}",
        "advertised.listeners": f"PLAINTEXT://{LOOPBACK}:{port}",
        "controller.listener.names": "CONTROLLER",
        "log.dirs": "".join(_escaped(character) for character in str(data)),
        "auto.create.topics.enable": "false",
        "offsets.topic.replication.factor": 1,
        "offsets.topic.num.partitions": 2,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "group.initial.rebalance.delay.ms": 0,
        "log.roll.hours": 1,  # Retention removes only whole segments.
        **_FEW_THREADS,
        **more,
    }
    return "".join(f"{name}={value}\n" for name, value in properties.items()).encode("ascii")


def _escaped(character: str) -> str:
    if character.isascii() and character.isprintable() and character != "\\":
        return character
    return "".join(f"\\u{unit}" for unit in character.encode("utf-16-be").hex(" ", 2).split())
