"""Keeps a long-lived process's memory near what it really uses."""

import ctypes
import gc
import inspect
import os
import sys
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace

_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_NUMPY_CACHES_BELOW_BYTES = 1024
_NUMPY_BLOCKS_OF_EACH_SIZE = 7
_LARGE_BLOCK_BYTES = 16 << 20
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_thread_limits_added: set[str] = set()
_kept_interned: list[str] = []


def limit_numerical_threads() -> None:
    """Call it before numpy is imported. The matrices are small: BLAS threads would only cost memory and spin."""
    for library in ("OPENBLAS", "OMP", "MKL"):
        if (variable := f"{library}_NUM_THREADS") not in os.environ:
            os.environ[variable] = "1"
            _thread_limits_added.add(variable)


def environment_without_thread_limits() -> dict[str, str]:
    """For a user's own program, which should have every core."""
    return {name: value for name, value in os.environ.items() if name not in _thread_limits_added}


def _import_with_stand_ins(module: str, stand_ins: dict[str, object]) -> None:
    """A stand-in of None makes that import fail. A module that is already loaded costs nothing, and is left alone."""
    absent = {name: stand_in for name, stand_in in stand_ins.items() if name not in sys.modules}
    sys.modules.update(absent)  # type: ignore[arg-type]
    try:
        import_module(module)
    except ImportError:  # a release that really needs one, and will import it in the ordinary way
        pass
    finally:
        for name in absent:
            del sys.modules[name]


def import_libraries_lightly() -> None:
    """Call it before anything else imports them.

    sqlite-utils loads pandas whenever that is installed, which would double the agent's memory, and dateutil for
    recipes that we never use. APScheduler loads all of asyncio for one function that `inspect` has too,
    multiprocessing for a default executor that we replace, and package metadata for plug-ins that we never name.
    paho loads an HTTP client that it uses only with PySocks.
    """
    _import_with_stand_ins("sqlite_utils", {"pandas": None, "dateutil": SimpleNamespace(parser=None)})
    asyncio = SimpleNamespace(iscoroutinefunction=inspect.iscoroutinefunction)
    pool = SimpleNamespace(ThreadPoolExecutor=None)
    metadata = SimpleNamespace(version=lambda name: "3", entry_points=lambda group: ())
    stand_ins: dict[str, object] = {
        "asyncio": asyncio,
        "apscheduler.executors.pool": pool,
        "importlib.metadata": metadata,
    }
    _import_with_stand_ins("apscheduler.schedulers.base", stand_ins)
    if find_spec("socks") is None:
        _import_with_stand_ins("paho.mqtt.client", {"urllib.request": SimpleNamespace()})


def keep_heap_small() -> None:
    """One heap for all threads, and large arrays mapped apart from it, so that freed ones go back. glibc only."""
    if mallopt := getattr(_LIBC, "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 65536)


def stop_interning() -> None:
    """For the agent's own process only. pathlib interns each part of each path, however short-lived.

    That wears out the table of interned strings, which then doubles, by a megabyte or two, after some 20,000 paths.
    Python 3.12 also keeps every such string for good. Interning only saves time, so nothing depends on it.
    """
    _kept_interned.append(sys.intern("typestr"))  # or numpy interns it anew for each strided view
    sys.intern = str


def reuse_large_blocks() -> None:
    """For replay: freeing one large block makes glibc keep later arrays' pages for reuse, not fault them in anew."""
    bytes(_LARGE_BLOCK_BYTES)  # zeroed lazily, so never touched


def settle_heap() -> None:
    """Call it once start-up is over: what exists then is there for good, and no collection need visit it again."""
    gc.collect()
    gc.freeze()


def collect_seldom() -> None:
    """For a process that keeps much of what it makes: each collection would visit all that again for nothing."""
    settle_heap()
    gc.set_threshold(50_000)


def release_free_memory() -> None:
    """The interpreter's free lists and attribute cache are bounded, but take weeks to fill and pin pages meanwhile."""
    (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
    if gc.get_freeze_count():  # else it would take tens of milliseconds
        gc.collect()
    if malloc_trim := getattr(_LIBC, "malloc_trim", None):
        malloc_trim(0)


def drain_numpy_cache() -> None:
    """numpy keeps a few freed blocks of each small size, which adds megabytes over a month.

    A block that is taken out and enlarged is really freed afterwards.
    """
    import numpy as np  # not before `main` has limited its threads

    for size_bytes in range(1, _NUMPY_CACHES_BELOW_BYTES):
        for block in [np.empty(size_bytes, np.uint8) for _ in range(_NUMPY_BLOCKS_OF_EACH_SIZE)]:
            block.resize(_NUMPY_CACHES_BELOW_BYTES, refcheck=False)
