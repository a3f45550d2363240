"""Overlays: rarely used code stays in flash, and is loaded only while it is needed.

Only the linker generates calls to `load_overlay`, for the definitions marked with `@overlay`. Eviction waits
until no overlay is running, since a running one would stay on the heap beside its next copy.
"""

import gc
import sys

_LOW_HEAP_BYTES = 24_000
_EARLY_THRESHOLD_BYTES = 3000  # About what handling one frame allocates.

_loaded: dict[str, object] = {}
_has_garbage = _is_heap_low = False


def load_overlay(name: str) -> object:
    if name not in _loaded:
        if _has_garbage:  # Loading among garbage would fragment the heap with many small allocations.
            unload_overlays()
        _loaded[name] = __import__(name)
        del sys.modules[name]
    return _loaded[name]


def unload_overlays() -> None:
    global _has_garbage
    _has_garbage = False
    _loaded.clear()
    gc.collect()


def set_early_collection(enabled: bool) -> None:
    """Trade instructions for a compact heap.

    Otherwise MicroPython collects only when an allocation fails, by which time long-lived objects are
    scattered over all free space.
    """
    gc.threshold(_EARLY_THRESHOLD_BYTES if enabled or _is_heap_low else -1)  # type: ignore[attr-defined]


def check_heap(needed_bytes: int) -> None:
    """If `needed_bytes` more would nearly fill the heap, keep no overlay and collect early from now on."""
    global _is_heap_low
    if gc.mem_free() < _LOW_HEAP_BYTES + needed_bytes:  # type: ignore[attr-defined]
        _is_heap_low = True
        unload_overlays()
        set_early_collection(True)


def collect_garbage() -> None:
    """Call when idle."""
    gc.collect()
    check_heap(0)


def evict_overlays() -> None:
    """Call between polls of the agent. It keeps an overlay that was used alone, until another is needed."""
    global _has_garbage
    _has_garbage = True
    if len(_loaded) > 1 or _is_heap_low:
        _loaded.clear()
