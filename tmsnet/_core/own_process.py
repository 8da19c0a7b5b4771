"""Savings for a process that only runs tmsnet. A user's own program is left as it is."""

import atexit
import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_MEBIBYTE = 2**20


def tune_memory() -> None:
    """Search for cycles less often, and reuse freed arrays."""
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)  # or else Python searches every library once more as it ends
    if platform.libc_ver()[0] == "glibc":
        # It would hand each large array back to the system, and fault the next one in by the page.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * _MEBIBYTE)
        mallopt(_M_TRIM_THRESHOLD, 96 * _MEBIBYTE)
