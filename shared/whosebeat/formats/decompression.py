"""Compressed bytes, unpacked no further than the limit."""

import gzip
import io
import zlib

from whosebeat.errors import InputError

_TOO_LARGE = "unpacks to more than the limit of {:,} bytes; unpack it first"
_STEP = 2**20


def gunzip(data: bytes, most_bytes: int) -> bytes:
    """Measure first, so that a bomb is refused without being held."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while file.read(_STEP):
                if file.tell() > most_bytes:
                    raise InputError(_TOO_LARGE.format(most_bytes))
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"is a damaged gzip file, or cut short: {error}") from None


def check_deflated(data: bytes, most_bytes: int) -> None:
    """Measure a raw deflate stream that a library is about to unpack whole."""
    unpacker, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    while not unpacker.eof and (part := unpacker.decompress(data, _STEP)):
        data, size = unpacker.unconsumed_tail, size + len(part)
        if size > most_bytes:
            raise InputError(_TOO_LARGE.format(most_bytes))
