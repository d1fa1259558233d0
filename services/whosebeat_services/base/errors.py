"""Errors that reach a person as one line, without a traceback."""


class OperationError(Exception):
    """Something outside the program is in the way. The message says what, and what to do."""


class RefusedError(Exception):
    """A request that is answered with `status` and this message."""

    def __init__(self, status: int, message: str, field: str | None = None, retry_after_s: int = 1) -> None:
        super().__init__(message)
        self.status, self.field, self.retry_after_s = status, field, retry_after_s


class UnavailableError(Exception):
    """A message cannot be taken now. Nothing was acknowledged, so the sender should try again."""


class BacklogError(UnavailableError):
    retry_after_s = 5
