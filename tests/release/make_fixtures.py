"""Makes a release's fixtures by running that release on simulated patients. From the repository's root:

    PYTHONPATH=tests/services CHECKOUT/.venv/bin/python -m tests.release.make_fixtures

CHECKOUT is a git checkout of the release, installed in its own `.venv`. It needs Java, Maven and `faketime`.
The data folder and the backup are made with the clock 75 years ahead. So their bytes are the release's own,
and yet no TTL, token or retention period in them runs out.
To remake an earlier release's fixtures, take this script from the commit that added them.
"""

import json
import lzma
import shutil
import subprocess
import tempfile
from contextlib import closing
from dataclasses import fields
from pathlib import Path

import msgspec
import numpy as np
from hl7.client import MLLPClient
from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition

import whosebeat as wb
from harness import START, eventually, whosebeat
from whosebeat.matching.stored_templates import dump_template
from whosebeat.methods.default.model import SHIPPED_PATH
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.base.settings import Settings
from whosebeat_services.gateway import Gateway
from wire import adt

from . import surface
from .releases import FIXTURES, FS, LEADS, MLLP, STEP_MV, WARD, Release, call, enrollments, play, publish, up

HEARTS = {"ann": 1, "bob": 2, "cat": 3, "dan": 4, "eve": 5, "fay": 6}
STOPPED_AT_S, SIGNAL_S = 45, 100  # The folder is left with half a window on every stream.
OTHER_SETTINGS = ("URL", "INGEST_URL", "DATA", "DATA_DIR", "MODEL")
TOPICS = ("ecg.raw", "ecg.chunks", "ecg.windows", "ecg.beat-bundles", "ecg.features")
PUBLISHED_METHOD = "t2dpca"


def main():
    source = Path(wb.__file__).parent
    commit = subprocess.check_output(["git", "-C", source, "rev-parse", "--short=7", "HEAD"], text=True)
    release = Release(FIXTURES / commit.strip())
    shutil.rmtree(release.folder, ignore_errors=True)
    release.folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        make_files(release, scratch)
        offered = make_data_folder(release, scratch / "embedded")
        make_messages(release, scratch)
    offered |= {
        "library": surface.library(release.ecg("ann", 0, 20)),
        "commands": surface.commands(),
        "openapi": surface.openapi(),
        "asyncapi": surface.asyncapi(),
        "settings": {"names": {*(one.name.upper() for one in fields(Settings)), *OTHER_SETTINGS}},
    }
    for part, subjects in offered.items():
        write_json(release.folder / "surface" / f"{part}.json", subjects)


def write_json(path, entries):
    """One entry on a line."""
    lines = (f"{json.dumps(name)}: {json.dumps(entries[name], default=sorted)}" for name in sorted(entries))
    path.parent.mkdir(exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def simulated(patient, duration_s, visit):
    return simulate_ecg(HEARTS[patient], duration_s, fs=FS, leads=LEADS, visit=visit)


def succeed(*arguments, **variables):
    result = whosebeat(*arguments, **variables)
    assert result.returncode == 0, result.stderr
    return result.stdout


def make_files(release, scratch):
    counts = {name: np.rint(simulated(name, SIGNAL_S, 1).samples / STEP_MV) for name in HEARTS}
    steps = {name: np.diff(one, prepend=0).astype(np.int16) for name, one in counts.items()}
    np.savez_compressed(release.folder / "signals.npz", **steps)

    (release.folder / "ann.template").write_bytes(dump_template(wb.enroll(simulated("ann", 20, 0))))

    table, wbz = scratch / "dan.csv", release.folder / "dan.wbz"
    np.savetxt(table, release.ecg("dan", 0, 30).samples.T, "%.2f", ",", header=",".join(LEADS), comments="")
    claim = ("--time", START.isoformat(), "--patient", "dan", "--ward", WARD, "--bed", "wbz")
    succeed("compress", table, wbz, "--fs", FS, "--unit", "mV", "--rate", 0.5, *claim)

    with np.load(SHIPPED_PATH) as model:  # `train` wrote it.
        layout = {name: {"shape": one.shape, "dtype": one.dtype.str} for name, one in model.items()}
        for name in ("version", "calibration"):
            layout[name]["values"] = model[name].tolist()
    write_json(release.folder / "model-layout.json", layout)


def future_clock():
    library = subprocess.check_output(["faketime", "-m", "now", "printenv", "LD_PRELOAD"], text=True).strip()
    return {"LD_PRELOAD": library, "FAKETIME": "+75y", "FAKETIME_FORCE_MONOTONIC_FIX": 0}


def make_data_folder(release, folder):
    clock = future_clock() | {"LOGNAME": "operator"}
    with up(folder, *MLLP, **clock) as system:
        stored = run_ward(release, system)
        offered = {"printed": surface.printed(system, release.folder / "dan.wbz")}
        offered["metrics"] = surface.metrics(system)
        stored["audit"] = call(system, "GET", "/v1/audit")["entries"]
        succeed("backup", release.folder / "backup", "--data-dir", folder, **clock)
    (release.folder / "backup").chmod(0o644)
    shutil.copyfile(folder / "encryption-keys", release.folder / "encryption-keys")
    write_json(release.folder / "stored.json", stored)

    configuration = folder / "redis" / "valkey.conf"
    configuration.write_text(configuration.read_text().replace(str(folder), "/var/lib/whosebeat"))
    shutil.rmtree(folder / "logs")
    shutil.make_archive(release.folder / "data-folder", "xztar", folder)
    return offered


def run_ward(release, system):
    """Fill the system, and return what its API then shows."""
    for patient in ("ann", "bob", "cat", "dan", "eve"):
        system.enroll(patient, simulated(patient, 20, 0))
    system.enroll("fay-unmerged", simulated("fay", 20, 0))
    system.enroll("gus", simulate_ecg(7, 20, fs=FS, leads=LEADS))
    with MLLPClient("127.0.0.1", system.mllp_port) as client:
        for message in (
            adt("A01", 0, "fay-unmerged", f"{WARD}^^5"),
            adt("A40", 1, "fay", "", "MRG|fay-unmerged"),
        ):
            assert b"MSA|AA" in client.send_message(message)

    asked = {"role": "clinician", "wards": [WARD]}
    token, revoked = (
        call(system, "POST", "/v1/tokens", asked | {"name": name}) for name in ("nurse", "left")
    )
    call(system, "DELETE", f"/v1/tokens/{revoked['id']}")

    # Bed 4 carries eve under dan's name until the claim is corrected, which ends that alarm.
    play(system, "4", release.ecg("eve", 0, 30), 0, "dan")
    (ended,) = eventually(lambda: call(system, "GET", "/v1/alarms")["alarms"])
    call(system, "POST", f"/v1/alarms/{ended['id']}/resolution", {"outcome": "swap_corrected"})
    # Beds 2 and 3 are swapped, and stay so. Bed 5 claims nobody, so the census names its patient.
    beds = {
        "1": ("ann", "ann"),
        "2": ("cat", "bob"),
        "3": ("bob", "cat"),
        "4": ("eve", "eve"),
        "5": ("fay", None),
    }
    for bed, (heart, claim) in beds.items():
        from_s = 30 if bed == "4" else 0
        play(system, bed, release.ecg(heart, from_s, 40), from_s, claim)
    verdicts = {bed: system.verdicts(bed, 40) for bed in beds}

    def settled_alarms():
        found = call(system, "GET", "/v1/alarms")["alarms"]
        return [(one["state"], len(one["streams"])) for one in found] == [("open", 2), ("ended", 1)] and found

    call(system, "POST", f"/v1/alarms/{eventually(settled_alarms)[0]['id']}/acknowledgement")

    # An erasure has Redis rewrite its log. What follows is then in the log's other, appended part.
    def logs():
        return {path.name for path in system.folder.glob("redis/appendonlydir/*.base.*")}

    eventually(lambda: not any(".1.base" in name for name in logs()))
    before = logs()
    system.erase("gus")
    eventually(lambda: not before & logs())
    for bed, (heart, claim) in beds.items():
        play(system, bed, release.ecg(heart, 40, STOPPED_AT_S), 40, claim)

    return {
        "stopped_at_s": STOPPED_AT_S,
        "beds": {bed: {"heart": heart, "claim": claim} for bed, (heart, claim) in beds.items()},
        "verdicts": verdicts,
        "alarms": call(system, "GET", "/v1/alarms")["alarms"],
        "patients": {name: enrollments(system, name) for name in HEARTS},
        "tokens": call(system, "GET", "/v1/tokens"),
        "secrets": {"admin": system.token, "nurse": token["token"], "revoked": revoked["token"]},
    }


def make_messages(release, scratch):
    """Keep each stream's messages from one topic, as if the system had stopped with them waiting there."""
    keys = {"WHOSEBEAT_KEY_FILE": release.folder / "encryption-keys"}
    with up(scratch / "default", "--kafka", "local", **keys) as system:
        *default, refused = waiting(release, system, "default", (*TOPICS, "ecg.features"), 30)
        with closing(KafkaAdminClient(bootstrap_servers=system.kafka)) as admin:
            groups = sorted(group["group_id"] for group in admin.list_groups())
    with up(scratch / "published", "--kafka", "local", "--method", PUBLISHED_METHOD, **keys) as system:
        # The first two topics hold the same under every method.
        published = waiting(release, system, PUBLISHED_METHOD, TOPICS[2:], 10)
        # Another method's features become dead letters, which the default method can replay.
        publish(system, [refused])
        letters = read(system, "ecg.dead-letter", refused["id"], len(refused["messages"]))
        default.append(refused | {"topic": "ecg.dead-letter", "messages": letters})
    kept = {"groups": groups, "streams": {"default": default, PUBLISHED_METHOD: published}}
    (release.folder / "kafka.msgpack.xz").write_bytes(lzma.compress(msgspec.msgpack.encode(kept)))


def waiting(release, system, method, topics, duration_s):
    streams = []
    for topic, patient in zip(topics, HEARTS, strict=False):
        stream_id = f"{method}-{patient}"
        with Gateway(system.kafka) as gateway:
            gateway.send(stream_id, release.ecg(patient, 0, duration_s), START, patient_id=patient, ward=WARD)
        system.verdicts(stream_id, duration_s)
        stream = {"id": stream_id, "topic": topic, "patient": patient, "duration_s": duration_s}
        streams.append(stream | {"messages": read(system, topic, stream_id)})
    return streams


def read(system, topic, stream_id, at_least=1):
    with closing(KafkaConsumer(bootstrap_servers=system.kafka)) as consumer:
        consumer.assign([partition := TopicPartition(topic, 0)])
        consumer.seek_to_beginning()
        found = []
        while (
            len(found) < at_least
            or consumer.position(partition) < consumer.end_offsets([partition])[partition]
        ):
            found += [one for one in consumer.poll(500).get(partition, ()) if one.key == stream_id.encode()]
    return [{"value": one.value, "headers": one.headers} for one in found]


if __name__ == "__main__":
    main()
