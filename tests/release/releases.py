"""A release's folder of fixtures, and what the tests and the script that makes them both do."""

import json
import signal
import subprocess
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from kafka import KafkaProducer

import whosebeat as wb
from harness import COMMAND, System, bodies, environment

FIXTURES = Path(__file__).with_name("fixtures")
FS, LEADS, STEP_MV = 125, ("II", "V1"), 0.01
WARD = "4b"
MLLP = ("--mllp-port", "0", "--mllp-allow", "127.0.0.1")


@dataclass(frozen=True)
class Release:
    folder: Path

    def json(self, name):
        return json.loads((self.folder / name).read_text())

    def ecg(self, patient, start_s=0, end_s=None):
        """A later visit than the enrolled one. It is stored, so that the simulator is free to change."""
        with np.load(self.folder / "signals.npz") as signals:
            samples = np.cumsum(signals[patient], axis=1) * STEP_MV
        return wb.Recording(samples, FS, LEADS).slice(start_s, end_s)


@contextmanager
def up(folder, *arguments, **variables):
    """Run `whosebeat up` with the folder's own token and key. Its standard error is kept, for `errors`."""
    command = [
        *COMMAND,
        "up",
        "--json",
        "--port",
        "0",
        "--ingest-port",
        "0",
        "--data-dir",
        folder,
        *arguments,
    ]
    variables = environment(WHOSEBEAT_PARTITIONS=1, **variables)
    log = folder.with_suffix(".log")
    with (
        log.open("w") as stderr,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, env=variables) as process,
    ):
        try:
            assert process.stdout.peek(), f"`whosebeat up` ended while starting:\n{log.read_text()}"
            yield System(process, folder)
        finally:
            process.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                process.wait(90)
            process.kill()


def errors(system):
    """State that cannot be read stops no stream: it is logged as an error, and dropped."""
    lines = system.folder.with_suffix(".log").read_text().splitlines()
    return [line for line in lines if '"level": "error"' in line]


def call(system, method, path, content=None):
    status, answer = system.request("api", method, path, content)
    assert status < 300, f"{method} {path}: {status} {answer}"
    return answer


def play(system, bed, rec, at_s, claim):
    """Each bed has the stream of the same name."""
    system.send(bed, bodies(rec, 5, at_s, patient_id=claim, ward=WARD, bed=bed))


def enrollments(system, patient):
    found = call(system, "GET", f"/v1/patients/{patient}")["enrollments"]
    return [{name: one[name] for name in ("leads", "duration_s")} for one in found]


def publish(system, streams):
    """Put stored messages on their topics, byte for byte."""
    with closing(KafkaProducer(bootstrap_servers=system.kafka)) as producer:
        for stream in streams:
            for message in stream["messages"]:
                headers = list(map(tuple, message["headers"]))
                producer.send(stream["topic"], message["value"], stream["id"].encode(), headers).get(30)
