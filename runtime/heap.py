"""Keeps a long-lived process's memory near what it really uses. Both calls do nothing without glibc."""

import ctypes
import sys

_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def keep_heap_small() -> None:
    """One heap for all threads, and large arrays mapped apart from it, so that freeing them returns the memory."""
    if mallopt := getattr(_LIBC, "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 65536)


def release_free_memory() -> None:
    if malloc_trim := getattr(_LIBC, "malloc_trim", None):
        malloc_trim(0)
