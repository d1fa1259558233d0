"""Verdicts written to a running system's log, as its matcher would write them."""

import time
from dataclasses import dataclass, field
from datetime import timedelta
from uuid import uuid4

from msgspec.structs import replace

from callers import redis_of
from harness import START, System, bodies, eventually
from whosebeat.matching.verdicts import Status, Verdict
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.base.clock import now_us, to_datetime
from whosebeat_services.contracts.events import Identity
from whosebeat_services.contracts.messages import WindowInfo
from whosebeat_services.stores.beds import record_point
from whosebeat_services.stores.open_notices import OPEN_NOTICES
from whosebeat_services.stores.redis_client import fenced_script, key
from whosebeat_services.stores.verdict_log import in_order, record_verdict

DOUBT = {"status": "pending", "needs_check": True, "doubt_s": 90, "reason": "The ECG has looked different."}
STEADY = {"status": "unknown", "same_heart_since": START, "reason": "It is the same heart as before."}
RHYTHM = {"status": "poor_signal", "cause": "rhythm", "reason": "The rhythm cannot be compared."}


def verdict(time_s, **fields):
    at = START + timedelta(seconds=time_s)
    plain = Identity(
        id=str(uuid4()), stream_id="s", status="unknown", patient_id=None, claimed_patient_id="a", reason="",
        cause=None, doubt_s=0, time=at, time_s=time_s, since=START, decided_at=at, ward="w", bed="1",
    )  # fmt: skip
    return replace(plain, **fields)


@dataclass
class ScriptedBed:
    """A bed with real signal, in a chunk so long that it stays live, whose later verdicts the test gives."""

    system: System
    ward: str
    bed: str
    patient_id: str
    heart: int
    time_s: float = field(default=60, init=False)

    def __post_init__(self):
        self.stream_id = f"{self.ward}-{self.bed}"
        labels = {"patient_id": self.patient_id, "ward": self.ward, "bed": self.bed}
        self.system.send(self.stream_id, bodies(simulate_ecg(self.heart, 60), 60, **labels))
        eventually(lambda: (self.system.status(self.stream_id) or {}).get("time_s") == 60)

    def say(self, **fields):
        """Log the next verdict, and wait until the alarms and checks have taken it in."""
        time.sleep(0.002)  # Times are kept to the millisecond.
        self.time_s += 10
        place = {"stream_id": self.stream_id, "ward": self.ward, "bed": self.bed}
        own = {"claimed_patient_id": self.patient_id, "decided_at": to_datetime(now_us())}
        said = verdict(self.time_s, **place | own | fields)
        with redis_of(self.system) as redis:
            redis.eval(*fenced_script({}, self._point(said) + record_verdict(said)))
            ((position, _),) = redis.xrevrange(key("verdicts"), count=1)
            eventually(
                lambda: (
                    in_order((redis.hget(OPEN_NOTICES, "position") or b"0-0").decode())
                    >= in_order(position.decode())
                )
            )

    def _point(self, said):
        """The bed's evidence, which also keeps it live."""
        info = WindowInfo(
            stream_id=self.stream_id, epoch=0, sequence=0, clock_jumps=0, start_s=0, end_s=self.time_s,
            end_us=0, claimed=self.patient_id, ward=self.ward, bed=self.bed, received_us=now_us(),
        )  # fmt: skip
        return record_point(info, Verdict(self.time_s, Status(said.status), None, self.patient_id, ""))
