"""A client for gateways that publish straight to `ecg.raw`. See docs/connect/gateways.md."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Self

import msgspec
from kafka import KafkaProducer
from kafka.errors import KafkaError

from whosebeat.recording import Recording, require_recording
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings
from whosebeat_services.broker import kafka_connection
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.bodies import BinaryBody, Signal, checked_signal

__all__ = ["DeliveryError", "Failure", "Gateway"]

_SAMPLES_PER_MESSAGE = 2**17  # Half a megabyte, which any broker takes.


@dataclass(frozen=True)
class Failure:
    """Signal that the broker may not have. Sending it again is always safe."""

    stream_id: str
    recording: Recording
    start: datetime
    reason: str


class DeliveryError(Exception):
    def __init__(self, message: str, failures: tuple[Failure, ...] = ()) -> None:
        super().__init__(message)
        self.failures = failures


class Gateway:
    """Batches chunks, keeps each stream in order, and retries each chunk for `timeout_s`.

    A chunk that is given up goes to `on_failure`, which is called on the sending thread and must not
    block. Without one, the next `send`, `flush` or `close` raises `DeliveryError`. TLS and SASL are as the
    `WHOSEBEAT_KAFKA_*` variables say, unless `security_protocol` is among the other keywords, which go to
    kafka-python's `KafkaProducer`.
    """

    def __init__(
        self,
        kafka: str,
        *,
        timeout_s: float = 120,
        buffer_bytes: int = 2**26,
        on_failure: Callable[[Failure], None] | None = None,
        **options: Any,
    ) -> None:
        self._timeout_s, self._buffer_bytes, self._on_failure = timeout_s, buffer_bytes, on_failure
        self._settled = threading.Condition()
        self._unsettled_bytes = 0
        self._failures: list[Failure] = []
        timeout_ms = round(timeout_s * 1000)
        defaults = {
            "client_id": "whosebeat-gateway",
            "enable_idempotence": True,
            "acks": "all",
            "linger_ms": 50,
            "batch_size": 2**18,
            "delivery_timeout_ms": timeout_ms + 50,
            "request_timeout_ms": min(30_000, timeout_ms // 2),
            "max_block_ms": timeout_ms,
            "bootstrap_timeout_ms": min(30_000, timeout_ms),
            "reconnect_backoff_max_ms": 1000,
            "allow_auto_create_topics": False,
        }
        try:
            if "security_protocol" not in options:
                defaults |= _security(kafka)
            self._producer = KafkaProducer(bootstrap_servers=kafka.split(","), **defaults | options)
        except (KafkaError, OperationError) as error:
            raise DeliveryError(f"cannot use Kafka at {kafka}: {error}") from error

    def send(
        self,
        stream_id: str,
        recording: Recording,
        start: datetime,
        *,
        patient_id: str | None = None,
        ward: str | None = None,
        bed: str | None = None,
    ) -> None:
        """Queue a chunk, waiting while the buffer is full. Raises `InputError` for one that ingest refuses.

        A `DeliveryError` is raised only after this chunk has been queued, or is among its failures.
        """
        checked_signal(Signal(require_recording(recording), start, patient_id, ward, bed, stream_id))
        fs, leads = recording.fs, recording.leads
        step = _SAMPLES_PER_MESSAGE // len(leads)
        for first in range(0, recording.samples.shape[1], step):
            # A copy, since a gateway may fill its array again before a failure is known.
            part = Recording(recording.samples[:, first : first + step].copy(), fs, leads)
            body = BinaryBody(
                version=1,
                start=start.astimezone(UTC) + timedelta(seconds=first / fs),
                fs=fs,
                leads=list(leads),
                unit="mV",
                dtype="float32",
                samples=part.samples.astype("<f4", copy=False).tobytes(),
                patient_id=patient_id,
                ward=ward,
                bed=bed,
            )
            self._queue(stream_id, part, body)
        self._raise_failures()

    def flush(self) -> None:
        """Return once the broker has every chunk so far, or each has been given up."""
        with self._settled:
            self._settled.wait_for(lambda: not self._unsettled_bytes)
        self._raise_failures()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._producer.close(timeout=self._timeout_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _queue(self, stream_id: str, part: Recording, body: BinaryBody) -> None:
        value = msgspec.msgpack.encode(body)

        def settle(outcome: object) -> None:
            try:
                if isinstance(outcome, BaseException):
                    failure = Failure(stream_id, part, body.start, str(outcome))
                    (self._on_failure or self._keep)(failure)
            finally:
                with self._settled:
                    self._unsettled_bytes -= len(value)
                    self._settled.notify_all()

        with self._settled:
            self._settled.wait_for(lambda: self._unsettled_bytes < self._buffer_bytes)
            self._unsettled_bytes += len(value)
        try:
            receipt = self._producer.send(topics.RAW, value, stream_id.encode())
        except KafkaError as error:
            settle(error)
        except BaseException:
            settle(None)
            raise
        else:
            receipt.add_both(settle)

    def _keep(self, failure: Failure) -> None:
        with self._settled:
            self._failures.append(failure)

    def _raise_failures(self) -> None:
        with self._settled:
            failures, self._failures = tuple(self._failures), []
        if failures:
            raise DeliveryError(f"{len(failures)} chunks were not delivered: {failures[0].reason}", failures)


def _security(kafka: str) -> dict[str, Any]:
    options = kafka_connection.security_options(Settings.from_environment())
    if reason := kafka_connection.refusal(kafka.split(","), options):
        raise OperationError(reason)
    return options
