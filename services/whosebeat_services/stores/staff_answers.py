"""What staff last found at each bed, for the matcher to learn from."""

from collections.abc import Iterable
from typing import Literal

import msgspec

from whosebeat_services.contracts.alarms import Outcome
from whosebeat_services.contracts.events import Identity
from whosebeat_services.stores.redis_client import (
    DELETE_IF_SAME,
    Command,
    Redis,
    key,
    new_revision,
    scan_keys,
)

_KIND = "staff-answer"
_EXPIRY_S = 15 * 60  # An answer is about the signal of that moment, so one that comes later is of no use.


class StaffAnswer(msgspec.Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    id: str
    """Unique, so that the answer is applied once."""
    claimed_patient_id: str
    about: Literal["check", "alarm"]
    outcome: Outcome
    time_s: float
    """Of the stream's latest verdict when staff answered."""


_DECODER = msgspec.json.Decoder(StaffAnswer)


def record_staff_answer(latest: Identity, about: Literal["check", "alarm"], outcome: Outcome) -> Command:
    """Run it in one step with the change to the check or alarm. `latest` must have a claim."""
    assert latest.claimed_patient_id is not None
    answer = StaffAnswer(
        id=new_revision().decode(),
        claimed_patient_id=latest.claimed_patient_id,
        about=about,
        outcome=outcome,
        time_s=latest.time_s,
    )
    return ("SET", key(_KIND, latest.stream_id), msgspec.json.encode(answer), "EX", _EXPIRY_S)


async def staff_answers(redis: Redis, stream_ids: Iterable[str]) -> dict[str, StaffAnswer]:
    """The latest answer of each stream that has one, in one round trip."""
    wanted = list(stream_ids)
    stored = await redis.mget([key(_KIND, stream_id) for stream_id in wanted]) if wanted else []
    return {stream_id: _DECODER.decode(data) for stream_id, data in zip(wanted, stored, strict=True) if data}


async def erase_from_staff_answers(redis: Redis, patient_id: str) -> None:
    """Run it once no alarm or check of the patient's is open."""
    async for name in scan_keys(redis, _KIND):
        if (data := await redis.get(name)) and _DECODER.decode(data).claimed_patient_id == patient_id:
            await redis.eval(DELETE_IF_SAME, 1, name, data)
