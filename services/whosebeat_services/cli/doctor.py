"""`doctor` and `topics`: is the system set up rightly?"""

import argparse

from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import default_data_dir
from whosebeat_services.base.terminal import print_json, say
from whosebeat_services.cli.arguments import Commands
from whosebeat_services.cli.connections import add_operator_command, located, server_flags

_DOCTOR = """\
Run it with the variables that the services have. It checks their names and values, the
certificates, the keys against the stored data, Redis, Kafka, the topics, and the services
of `up` or at WHOSEBEAT_URL. It changes nothing. The exit code is 1 if a check failed."""
_TOPICS = """\
New topics get WHOSEBEAT_PARTITIONS, WHOSEBEAT_REPLICATION and WHOSEBEAT_RETENTION_HOURS.
Those that exist stay as they are. Run it as a Kafka user who may create topics."""
_STYLES = {"ok": "", "warning": "yellow", "failed": "red"}


def register(commands: Commands) -> None:
    add_operator_command(
        commands, "doctor", _doctor, "check the settings and connections", _DOCTOR, "kafka", "redis"
    )
    add_operator_command(
        commands, "topics", _topics, "create the missing Kafka topics, and list all", _TOPICS, "kafka"
    )


async def _doctor(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.doctor.doctor import examine

    findings = []
    async for finding in examine(args.data_dir or default_data_dir(), **server_flags(args)):
        findings.append(finding)
        if not args.json:
            say(f"{finding.status:<8} {finding.check:<12} {finding.message}", _STYLES[finding.status])
    failed = any(finding.status == "failed" for finding in findings)
    if args.json:
        print_json({"ok": not failed, "findings": findings})
    return int(failed)


async def _topics(args: argparse.Namespace) -> None:
    from whosebeat_services.broker.admin import create_topics
    from whosebeat_services.operations.operators import kafka_of

    settings = (system := located(args)).settings
    found = create_topics(kafka_of(system), settings.partitions, settings.retention_hours, settings)
    if args.json:
        print_json(found)
    for topic in () if args.json else found:
        shape = f"{topic.partitions} partitions, replication {topic.replication}, {topic.in_sync} in sync"
        say(f"{topic.name:<17} {topic.state:<8} {shape if topic.partitions else ''}".rstrip())
    if denied := [topic.name for topic in found if topic.state == "denied"]:
        raise OperationError(f"this user may not see {', '.join(denied)}; grant it Describe and Create")
