"""What `doctor`, `topics`, `backup`, `restore` and `dead-letters` do."""

import argparse
import asyncio
import getpass
import logging
import os
import signal
from collections import Counter
from collections.abc import AsyncGenerator, Mapping
from contextlib import AsyncExitStack, aclosing, suppress
from typing import TYPE_CHECKING, Any

from redis.exceptions import RedisError

from whosebeat_services.base import sealing
from whosebeat_services.base.clock import to_datetime
from whosebeat_services.base.errors import OperationError, UnavailableError
from whosebeat_services.base.settings import Settings, default_data_dir
from whosebeat_services.base.terminal import note, print_json, say
from whosebeat_services.broker.admin import administration, checked_options, create_topics, describe
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.access import Principal, Role
from whosebeat_services.local.locating import Located, locate, make_first_key, opened_redis
from whosebeat_services.stores import encryption_keys
from whosebeat_services.stores.audit import audit

if TYPE_CHECKING:
    from whosebeat_services.operations.dead_letters import Letter

_STYLES = {"ok": "", "warning": "yellow", "failed": "red"}
_OUTCOMES = {
    "restored": "restored",
    "repaired": "replaced a damaged one",
    "kept": "left as Redis has them",
    "erased": "erased since",
    "merged": "merged into another patient since",
    "revoked": "revoked since",
    "expired": "expired",
}


def run(name: str, args: argparse.Namespace) -> int:
    logging.disable()  # Kafka's clients log each attempt to connect; what comes of them is raised.
    # So that it too takes away a half-written file, and stops a Redis that was started.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    commands = {"doctor": _doctor, "topics": _topics, "backup": _backup, "restore": _restore}
    try:
        return asyncio.run((commands | {"list": _list, "replay": _replay})[name](args))
    except (RedisError, UnavailableError) as error:
        remedy = "run it again with --merge" if name == "restore" else "run it again"
        raise OperationError(f"Redis failed on the way ({error}); once it is well, {remedy}") from None


def _flags(args: argparse.Namespace) -> dict[str, str | None]:
    return {name: getattr(args, name, None) or None for name in ("kafka", "redis")}


def _system(args: argparse.Namespace) -> Located:
    return locate(Settings.from_environment(**_flags(args)), args.data_dir or default_data_dir())


def _kafka(system: Located) -> str:
    if not system.settings.kafka:
        raise OperationError(
            f"no system on Kafka runs in {system.folder}; name Kafka with --kafka or WHOSEBEAT_KAFKA. "
            "Without Kafka there are no topics, and dead letters are only logged"
        )
    return system.settings.kafka


def _operator() -> Principal:
    name = f"uid {os.getuid()}"
    with suppress(KeyError, OSError):  # A container's user may have no name.
        name = getpass.getuser().encode(errors="replace").decode()
    return Principal(name=name, role=Role.ADMIN, credential="shell")


async def _doctor(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.doctor.doctor import examine

    findings = []
    async for finding in examine(args.data_dir or default_data_dir(), **_flags(args)):
        findings.append(finding)
        if not args.json:
            say(f"{finding.status:<8} {finding.check:<12} {finding.message}", _STYLES[finding.status])
    failed = any(finding.status == "failed" for finding in findings)
    if args.json:
        print_json({"ok": not failed, "findings": findings})
    return int(failed)


async def _topics(args: argparse.Namespace) -> int:
    settings = (system := _system(args)).settings
    found = create_topics(_kafka(system), settings.partitions, settings.retention_hours, settings)
    if args.json:
        print_json(found)
    for topic in () if args.json else found:
        shape = f"{topic.partitions} partitions, replication {topic.replication}, {topic.in_sync} in sync"
        say(f"{topic.name:<17} {topic.state:<8} {shape if topic.partitions else ''}".rstrip())
    if denied := [topic.name for topic in found if topic.state == "denied"]:
        raise OperationError(f"this user may not see {', '.join(denied)}; grant it Describe and Create")
    return 0


async def _backup(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.backups.backup import back_up

    system, path = _system(args), args.file.resolve()
    if path.exists() and not (args.force and path.is_file()):
        remedy = "choose another name, or replace it with --force" if path.is_file() else "name a file"
        raise OperationError(f"{args.file} exists; {remedy}")
    async with opened_redis(system) as redis:
        sealing.use_keys(encryption_keys.read_keys(system.settings, system.folder))
        done = await back_up(redis, path, _operator())
    size, key_id = path.stat().st_size, sealing.key_ids()[0]
    if args.json:
        print_json({"file": str(path), "bytes": size, "key_id": key_id, **vars(done)})
    else:
        say(f"Wrote {args.file} ({size / 1e6:.1f} MB): {_listed(done.counts)}")
        note(f"It opens only with the encryption key {key_id}; keep a copy of that elsewhere.")
    for patient_id in done.damaged:
        note(f"The template of {patient_id} is damaged and was left out; keep an older backup.", "yellow")
    return int(bool(done.damaged))


async def _restore(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.backups import restore

    system = _system(args)
    settings, folder = system.settings, system.folder
    older = encryption_keys.read_keys(Settings(key_file=str(args.key_file)), folder) if args.key_file else []
    has_keys = (
        settings.encryption_keys or settings.key_file or encryption_keys.key_file(settings, folder).exists()
    )
    sealing.use_keys([*(encryption_keys.read_keys(settings, folder) if has_keys else ()), *older])
    if not args.file.is_file():
        raise OperationError(f"{args.file} is not a file")
    with args.file.open("rb") as file:
        backup = restore.check(file)
        made_at = to_datetime(backup.begin.started_us)
        summary = {"made_at": made_at, "counts": backup.counts}
        if not args.json:
            say(f"The backup of {made_at:%Y-%m-%d %H:%M:%S} UTC is sound: {_listed(backup.counts)}")
        if not args.check:
            async with opened_redis(system, create=True) as redis:
                if not args.merge:
                    await restore.require_room(redis)
                if system.own_redis:
                    await make_first_key(redis, settings, folder)
                sealing.use_keys(current := encryption_keys.read_keys(settings, folder))
                await encryption_keys.register_keys(redis)
                sealing.use_keys([*current, *older])
                summary["outcomes"] = outcomes = await restore.restore(redis, backup, _operator())
            for label, counts in () if args.json else outcomes.items():
                parts = [f"{counts[name]} {words}" for name, words in _OUTCOMES.items() if counts[name]]
                say(f"  {label.replace('_', ' '):<17}{', '.join(parts) or 'none'}")
            note("Repeat any erasure or revocation since the backup that this Redis did not see.")
    if args.json:
        print_json(summary)
    return 0


def _listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{label.replace('_', ' ')} {count}" for label, count in counts.items())


def _letters(
    system: Located, args: argparse.Namespace
) -> tuple[dict[str, Any], AsyncGenerator["Letter", None]]:
    """Return the keywords for a Kafka client, and the letters that were asked for."""
    from whosebeat_services.operations.dead_letters import Selection, read_letters

    if args.topic not in (None, *topics.ALL):
        raise OperationError(f"--topic must be one of {', '.join((topics.RAW, *topics.SEALED))}")
    with administration(kafka := _kafka(system), system.settings) as admin:
        topic = next(one for one in describe(admin) if one.name == topics.DEAD_LETTER)
    if topic.state != "present":
        raise OperationError(f"{topic.name} is {topic.state}; run `whosebeat topics`, or grant Read on it")
    options = checked_options(kafka, system.settings)
    wanted = Selection(args.ids, args.stream, args.since, args.until, args.topic, args.partition, args.offset)
    return options, read_letters(options, topic.partitions, wanted)


def _show(letter: "Letter", as_json: bool, words: str, **more: object) -> None:
    content = letter.content
    if as_json:
        origin = {"topic": content.topic, "partition": content.partition, "offset": content.offset}
        value = {"reason": content.reason, "bytes": len(content.value_base64), "truncated": content.truncated}
        print_json(
            {"id": letter.id, "time": letter.time, "stream_id": letter.stream_id} | origin | value | more
        )
    else:
        source = f"{content.topic} {content.partition}:{content.offset}" if content.topic else "-"
        say(f"{letter.id:<8} {letter.time:%Y-%m-%d %H:%M:%S}  {source}  {letter.stream_id or '-'}  {words}")


async def _list(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.dead_letters import replayed_at

    system, count = _system(args), 0
    async with AsyncExitStack() as stack:
        letters = await stack.enter_async_context(aclosing(_letters(system, args)[1]))
        redis = await stack.enter_async_context(opened_redis(system)) if system.has_redis else None
        async for letter in letters:
            at = redis and await replayed_at(redis, letter)
            marks = "[replayed] " * bool(at) + "[truncated] " * letter.content.truncated
            _show(letter, args.json, marks + letter.content.reason, replayed_at=at)
            count += 1
    if not args.json:
        note(f"{count} dead letter(s)" + ("" if redis else "; with --redis it shows which were replayed"))
    return 0


async def _replay(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.dead_letters import HeldBackError, Replayer, new_producer, started

    filters = (args.stream, args.since, args.until, args.topic, args.partition, args.offset)
    if not (args.all or args.ids or any(one is not None for one in filters)):
        raise OperationError("say which letters: by id, with --topic, --stream or --since, or with --all")
    system, counts, unseen = _system(args), Counter[str](), set(args.ids)
    options, letters = _letters(system, args)
    async with (
        opened_redis(system) as redis,
        started(new_producer(options)) as producer,
        aclosing(letters),
    ):
        sealing.use_keys(encryption_keys.read_keys(system.settings, system.folder))
        if lacking := await encryption_keys.lacking_keys(redis):
            raise sealing.MissingKeyError(lacking)
        replayer = Replayer(redis, args.again, args.late)
        async for letter in letters:
            outcome, why = "would_replay" if args.dry_run else "replayed", None
            try:
                value = await replayer.prepare(letter)
            except HeldBackError as error:
                outcome, why = "held_back", str(error)
            if outcome == "replayed":
                await audit(redis, _operator(), "replay", letter=letter.id, topic=letter.content.topic)
                await replayer.send(producer, letter, value)
            _show(
                letter,
                args.json,
                outcome.replace("_", " ") + (f": {why}" if why else ""),
                outcome=outcome,
                why=why,
            )
            counts[outcome] += 1
            unseen.discard(letter.id)
    if unseen:
        raise OperationError(
            f"found no letter {', '.join(sorted(unseen))}; `dead-letters list` shows the ids"
        )
    if not args.json:
        note(_listed(counts) or "No letter fits.")
    return int(bool(counts["held_back"]))
