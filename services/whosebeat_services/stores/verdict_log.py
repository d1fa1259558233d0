"""Verdicts in Redis: the latest of each stream, and a bounded log of all for the event stream."""

import msgspec

from whosebeat_services.contracts.events import Identity
from whosebeat_services.contracts.redaction import without_erased
from whosebeat_services.stores.redis_client import Command, Redis, Routine, key, scan_keys
from whosebeat_services.stores.swaps import Suspicions, suspected_pair

STREAM_EXPIRY_S = 24 * 3600
"""A stream that is silent for this long is forgotten, with its partial window and what it has learnt."""
PAGE = 500
"""The most that `verdicts_after` returns."""

_LOG = key("verdicts")
_LOG_LENGTH = 100_000
_DECODER = msgspec.json.Decoder(Identity)

# Entries that leave by erasure or age must not look like a gap to a reader who had them. So `_WHOLE` says
# from which position the log is whole, which holds until the bound on its length removes more.
_WHOLE = key("verdicts-whole")
_INFO = """
local log, whole = KEYS[1], KEYS[2]
local function info()
    local fields = redis.call('EXISTS', log) == 1 and redis.call('XINFO', 'STREAM', log) or {}
    local named = {}
    for i = 1, #fields, 2 do named[fields[i]] = fields[i + 1] end
    named.removed = (named['entries-added'] or 0) - (named.length or 0)
    local mark = redis.call('HMGET', whole, 'from', 'removed')
    named.from = tonumber(mark[2]) == named.removed and mark[1]
    return named
end
local function mark(from) redis.call('HSET', whole, 'from', from, 'removed', info().removed) end
"""
_BOUNDS = _INFO + "local now = info() return {now['last-generated-id'] or '0-0', now.from}"
_TRIM = (
    _INFO
    + """
-- Asked from the end, a log with nothing so old is read whole.
if redis.call('XRANGE', log, '-', ARGV[1] - 1, 'COUNT', 1)[1] then
    local last = redis.call('XREVRANGE', log, ARGV[1] - 1, '-', 'COUNT', 1)[1]
    redis.call('XTRIM', log, 'MINID', ARGV[1])
    mark(last[1])
end
"""
)
_ERASE_PAGE = (
    _INFO
    + """
local before, page = info(), redis.call('XRANGE', log, ARGV[1], '+', 'COUNT', 1000)
local removed = 0
for _, entry in ipairs(page) do
    local data = entry[2][2]
    if string.find(data, ARGV[2], 1, true) then removed = removed + redis.call('XDEL', log, entry[1]) end
end
if removed > 0 then mark(before.from or before['first-entry'][1]) end
return #page == 1000 and '(' .. page[#page][1]
"""
)
_REPLACE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('SET', KEYS[1], ARGV[2], 'KEEPTTL') end"
_RECORD = Routine(f"""function(status, data)
    redis.call('SET', status, data, 'EX', '{STREAM_EXPIRY_S}')
    redis.call('XADD', '{_LOG}', 'MAXLEN', '~', '{_LOG_LENGTH}', '*', 'identity', data)
end""")


def record_verdict(identity: Identity) -> list[Command]:
    return [(_RECORD, key("status", identity.stream_id), msgspec.json.encode(identity))]


async def latest_verdict(redis: Redis, stream_id: str) -> Identity | None:
    data = await redis.get(key("status", stream_id))
    if data is None:
        return None
    identity = _DECODER.decode(data)
    if pair := suspected_pair(identity):
        # The first bed of a swap got its verdict before the second gave itself away.
        return (await Suspicions.about(redis, [pair])).with_swap(identity)
    return identity


async def latest_verdicts(redis: Redis, stream_ids: list[str]) -> list[Identity | None]:
    """As they were given, in one round trip."""
    stored = await redis.mget([key("status", stream_id) for stream_id in stream_ids]) if stream_ids else []
    return [data and _DECODER.decode(data) for data in stored]


async def log_end(redis: Redis) -> str:
    """The position after which only future verdicts come."""
    return (await redis.eval(_BOUNDS, 2, _LOG, _WHOLE))[0].decode()


def in_order(position: str) -> list[int]:
    return [int(part) for part in position.split("-")]


async def is_trimmed_past(redis: Redis, position: str) -> bool:
    """Whether verdicts after `position` may have left the log. `0-0` stands for the oldest that is kept."""
    if position == "0-0" or await redis.xrange(_LOG, max=position, count=1):
        return False
    _, whole_from = await redis.eval(_BOUNDS, 2, _LOG, _WHOLE)
    return not whole_from or in_order(position) < in_order(whole_from.decode())


async def trim_log(redis: Redis, oldest_us: int) -> None:
    await redis.eval(_TRIM, 2, _LOG, _WHOLE, max(1, oldest_us // 1000))


async def erase_from_verdicts(redis: Redis, patient_id: str) -> None:
    """Delete the past verdicts that name a patient, and take the name out of each stream's latest."""
    naming = b'patient_id":' + msgspec.json.encode(patient_id)  # As the claim or as the match.
    position = b"-"
    while position:
        position = await redis.eval(_ERASE_PAGE, 2, _LOG, _WHOLE, position, naming)
    names = [name async for name in scan_keys(redis, "status")]
    for name, data in zip(names, await redis.mget(names) if names else [], strict=True):
        if data and naming in data:
            cleaned = without_erased(_DECODER.decode(data), lambda one: one == patient_id)
            await redis.eval(_REPLACE, 1, name, data, msgspec.json.encode(cleaned))


async def verdicts_after(redis: Redis, position: str, wait_s: float | None) -> list[tuple[str, Identity]]:
    """Return the next verdicts with their positions, or none if `wait_s` passes first."""
    reply = await redis.xread({_LOG: position}, count=PAGE, block=wait_s and round(wait_s * 1000))
    entries = reply[0][1] if reply else []
    return [(entry.decode(), _DECODER.decode(fields[b"identity"])) for entry, fields in entries]
