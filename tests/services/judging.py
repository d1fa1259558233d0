"""Windows for a matcher that runs by itself, and what it makes of them."""

import json

from harness import START
from simulated_ward import LAST, beds
from whosebeat_services.base.clock import now_us, to_us
from whosebeat_services.base.sealing import sealed_with, unseal
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.active_method import method, window_record
from whosebeat_services.contracts.messages import WindowInfo
from whosebeat_services.stores import encryption_keys
from whosebeat_services.stores.redis_client import scan_keys

ANNA, BORIS = "anna-4711", "борис 0815"
CLAIMS = {name: f"patient {name}" for name in LAST}


def windows(stream_id, rec, claimed, at_s=0, ward="4b", began_s=0):
    """The stream began at `began_s` on the devices' clock, and has run for `at_s` before this signal."""
    records = []
    for start_s, end_s, features in method().window_features(rec):
        info = WindowInfo(
            stream_id=stream_id,
            epoch=1,
            sequence=round(at_s + start_s),
            clock_jumps=0,
            start_s=at_s + start_s,
            end_s=at_s + end_s,
            end_us=to_us(START) + round((began_s + at_s + end_s) * 1e6),
            claimed=claimed,
            ward=ward,
            bed=stream_id,
            received_us=now_us(),
        )
        records.append(window_record(topics.FEATURES, info, features))
    return records


async def judged(matcher, batch):
    outcome = await matcher.process(batch)
    await outcome.on_delivered()
    assert {record.topic for record in outcome.records} <= {topics.IDENTITIES}
    return [json.loads(record.value) for record in outcome.records]


async def everything(redis):
    """All that Redis holds, unsealed, but for the logs."""
    found = {}
    async for name in scan_keys(redis, "*"):
        values = await redis.eval(encryption_keys._VALUES, 1, name)
        found[name] = [unseal(one, name) if sealed_with(one) else one for one in values]
    return found


def ward_log():
    return {name: windows(name, rec, CLAIMS[name]) for name, rec in beds().items()}
