"""Compiling numba kernels: on first use, once for each signature, cached where that is possible."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core import event

_log = logging.getLogger("segem.compile")

# Full fastmath would assume that NaN and infinity never occur, and so fold away tests for them.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}

#: Decorates a helper of a kernel. Keep it in the kernel's file: the cache watches only that one.
helper = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


class _Announcer(event.Listener):
    """Tells the log when a kernel was not in the cache, so that a command can explain the wait."""

    def on_start(self, event: Any) -> None:
        _log.info("compiling")

    def on_end(self, event: Any) -> None:
        pass


class Kernel:
    """A function that numba compiles when it is first called.

    Array arguments must be C-contiguous. Those not named in `writes` are declared read-only,
    so that writable and read-only inputs share one compiled version. One that `allocates` no array
    does without numba's reference counting, and is much quicker to compile and to load.
    """

    def __init__(
        self, function: Callable[..., Any], writes: tuple[str, ...], allocates: bool
    ) -> None:
        code = function.__code__
        self._function, self._options = function, _OPTIONS | {"_nrt": allocates}
        self._writable = [name in writes for name in code.co_varnames[: code.co_argcount]]
        self._compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        key = tuple(a.dtype if isinstance(a, np.ndarray) else type(a) for a in args)
        if key not in self._compiled:
            with self._lock:
                if key not in self._compiled:
                    self._compiled[key] = self._compile(args)
        return self._compiled[key](*args)

    def _compile(self, args: tuple[Any, ...]) -> Callable[..., Any]:
        signature = tuple(
            numba.types.Array(numba.from_dtype(a.dtype), a.ndim, "C", readonly=not writable)
            if isinstance(a, np.ndarray)
            else numba.typeof(a)
            for a, writable in zip(args, self._writable, strict=True)
        )
        with suppress(Exception):  # whatever is amiss, numba's own way below deals with it
            return _from_cache(self._function, signature, self._options)
        with event.install_listener("numba:compile", _Announcer()):
            try:
                return numba.njit([signature], cache=True, **self._options)(self._function)
            except Exception:
                # No writable folder, a full disk and a damaged index each raise something else.
                # A fault of the kernel itself is raised again here.
                return numba.njit([signature], **self._options)(self._function)


def _from_cache(
    function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]
) -> Callable[..., Any]:
    """Load cached code, and nothing else.

    numba would first import its whole compiler and SciPy's BLAS, which takes longer than
    segmenting a photo. Skipping that needs its internals, so this may fail with a new version.
    """
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    dispatcher = numba.njit(cache=True, **options)(function)
    with global_compiler_lock:
        if options["_nrt"]:
            rtsys.initialize(dispatcher.targetctx)
        cached = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
        if cached is None:
            raise LookupError("not in the cache")
        dispatcher.add_overload(cached)
    dispatcher.disable_compile()
    return dispatcher


def kernel(
    *, writes: tuple[str, ...] = (), allocates: bool = True
) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a function a `Kernel` that may write to the arguments named in `writes`."""
    return lambda function: Kernel(function, writes, allocates)
