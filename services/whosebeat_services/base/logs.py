"""Logs as JSON lines on standard error. They hold no patient id, token or signal."""

import json
import logging
import traceback
from datetime import UTC, datetime

_REPEAT_AFTER_S = 30


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info and (error := record.exc_info[1]):
            # An exception's text may quote the data that caused it; its type and place cannot.
            line["error"] = type(error).__name__
            line["stack"] = [
                f"{frame.filename}:{frame.lineno} {frame.name}"
                for frame in traceback.extract_tb(error.__traceback__)
            ]
        return json.dumps(line)


class _FewerRepeats(logging.Filter):
    """While the broker is away, its client logs the same few lines a hundred times a second."""

    def __init__(self) -> None:
        super().__init__()
        self._last_logged: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if not record.name.startswith("aiokafka"):
            return True
        place = (record.pathname, record.lineno)
        if record.created - self._last_logged.get(place, 0) < _REPEAT_AFTER_S:
            return False
        self._last_logged[place] = record.created
        return True


def configure_logging(level: int = logging.INFO) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    handler.addFilter(_FewerRepeats())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("whosebeat_services").setLevel(level)
    # kafka-python logs every attempt to connect; what comes of them is raised.
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    # Faust's warnings list the messages in flight, with their contents.
    logging.getLogger("faust").setLevel(logging.ERROR)
    # mode warns whenever a timer fires late, which on a busy machine is all the time.
    logging.getLogger("mode").setLevel(logging.ERROR)
