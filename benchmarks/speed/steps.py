"""What each stage's own step costs, without messages, encryption, Kafka or Redis."""

import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import crowd
import whosebeat as wb
from figures import as_monitored, mitdb_paths
from whosebeat.matching.method import load_method
from whosebeat.methods.registry import DEFAULT
from whosebeat.signal.windows import cut_windows

_PATIENTS = 2000
_BATCH = 40


@cache
def step_costs_ms(data: Path) -> dict[str, float]:
    """Per window of the load's records, against a gallery of the load's size."""
    method = load_method(DEFAULT)
    gallery, records = method.new_gallery(), {path.stem: wb.read(path) for path in mitdb_paths(data)}
    records = {name: as_monitored(rec.slice(0, 60 + 10 * _BATCH)) for name, rec in records.items()}
    others = {f"ptb-xl {number}": rec for number, rec in enumerate(crowd.recordings(data))}
    for name, rec in list((records | others).items())[:_PATIENTS]:
        with suppress(wb.SignalError):
            gallery.put(name, wb.enroll(rec.slice(0, 60)))
    steps = {"preprocessing": method.prepare, "delineation": method.delineate, "features": method.extract}
    for _ in range(2):  # The first round builds the gallery's indexes.
        spent_s = dict.fromkeys([*steps, "matcher"], 0.0)
        for name, rec in records.items():
            starts, ends, items = zip(*cut_windows(rec.slice(60)), strict=True)
            for stage, step in steps.items():
                started = time.process_time()
                items = tuple(map(step, items))
                spent_s[stage] += time.process_time() - started
            started = time.process_time()
            method.follow_windows(list(zip(starts, ends, items, strict=True)), gallery, name)
            spent_s["matcher"] += time.process_time() - started
    return {stage: 1000 * seconds / (_BATCH * len(records)) for stage, seconds in spent_s.items()}
