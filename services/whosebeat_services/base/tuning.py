"""Settings of Python and Linux, for a process that handles thousands of messages a second."""

import ctypes
import gc
import os
import sys
from contextlib import suppress

_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000  # The usual 700 would stop several times in every batch.
_M_MXFAST, _M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = 1, -1, -3


def collect_less() -> None:
    """The collector runs less often, and no longer looks at what exists now."""
    gc.freeze()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)


def reuse_memory() -> None:
    """glibc keeps a batch's buffers for the next one, and does not put off merging the small ones."""
    if tune := getattr(ctypes.CDLL(None), "mallopt", None):
        for option, size in ((_M_MXFAST, 0), (_M_TRIM_THRESHOLD, 2**26), (_M_MMAP_THRESHOLD, 2**24)):
            tune(option, size)


def interrupt_less() -> None:
    """On a busy core, a service that is woken lets the running one finish its turn. Threads inherit it."""
    with suppress(OSError):  # A sandbox may not allow it.
        if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
