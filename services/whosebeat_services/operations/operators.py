"""What work on a system's own Redis and Kafka needs first."""

import getpass
import os
from contextlib import suppress

from whosebeat_services.base.errors import OperationError
from whosebeat_services.contracts.access import Principal, Role
from whosebeat_services.local.locating import Located


def kafka_of(system: Located) -> str:
    if not system.settings.kafka:
        raise OperationError(
            f"no system on Kafka runs in {system.folder}; name Kafka with --kafka or WHOSEBEAT_KAFKA. "
            "Without Kafka there are no topics, and dead letters are only logged"
        )
    return system.settings.kafka


def shell_user() -> Principal:
    """Whom the audit trail names when no token was shown."""
    name = f"uid {os.getuid()}"
    with suppress(KeyError, OSError):  # A container's user may have no name.
        name = getpass.getuser().encode(errors="replace").decode()
    return Principal(name=name, role=Role.ADMIN, credential="shell")
