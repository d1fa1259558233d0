"""A chunk that comes as a `.wbz` container. It is decompressed here, so every method can judge it."""

from whosebeat.errors import InputError
from whosebeat.leads import canonical_leads
from whosebeat_services.contracts import limits
from whosebeat_services.contracts.bodies import FieldError, Signal, check_start_and_rate, checked_text


def parse_compressed(data: bytes) -> Signal:
    """Raises `FieldError` for anything but a valid container. All is checked before an image is decoded."""
    from whosebeat.formats.compressed import coding, container  # SciPy and Numba, which JSON does without.

    try:
        chunk = container.load(data, limits.MAX_SAMPLES)
    except InputError as error:
        raise FieldError("body", f"{error!s:.300}") from None
    if chunk.start is None:
        raise FieldError("start", "is missing from the container; give `whosebeat compress` a --time")
    check_start_and_rate(chunk.start, chunk.fs)
    if chunk.count > limits.MAX_CHUNK_S * chunk.fs:
        raise FieldError("count", f"a chunk holds at most {limits.MAX_CHUNK_S} s")
    if len(chunk.leads) > limits.MAX_LEADS:
        raise FieldError("leads", f"names {len(chunk.leads)} leads; the limit is {limits.MAX_LEADS}")
    for lead in canonical_leads(chunk.leads):
        checked_text("leads", lead)
    for field in ("patient_id", "ward", "bed"):
        if (text := getattr(chunk, field)) is not None:
            checked_text(field, text)
    try:
        recording = coding.decompress(chunk)
    except InputError as error:
        raise FieldError("body", str(error)) from None
    return Signal(recording, chunk.start, chunk.patient_id, chunk.ward, chunk.bed, stream_id=None)
