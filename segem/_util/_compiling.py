"""What numba does for a kernel: compiling it, and loading it from numba's own cache."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core import event

from segem._util._machine_code import MachineCode

_log = logging.getLogger("segem.compile")

# Full fastmath would assume that NaN and infinity never occur, and so fold away tests for them.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}
_BARE = {"_nrt": False, "no_cpython_wrapper": True}
_RESULTS = {None: numba.none, int: numba.int64, float: numba.float64}


class _Announcer(event.Listener):
    """Tells the log when a kernel was not in the cache, so that a command can explain the wait."""

    def on_start(self, event: Any) -> None:
        _log.info("compiling")

    def on_end(self, event: Any) -> None:
        pass


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def compiled(
    function: Callable[..., Any],
    args: Sequence[Any],
    writable: Sequence[bool],
    code: MachineCode | None,
) -> Callable[..., Any]:
    """The function for arguments like these: as the machine `code`, if that is given and fits."""
    signature = tuple(
        numba.types.Array(numba.from_dtype(a.dtype), a.ndim, "C", readonly=not is_written)
        if isinstance(a, np.ndarray)
        else numba.typeof(a)
        for a, is_written in zip(args, writable, strict=True)
    )
    if not code:
        return _dispatcher(function, signature, _OPTIONS)
    dispatcher = _dispatcher(function, signature, _OPTIONS | _BARE)
    try:
        _bind(code, dispatcher)
    except Exception:  # it rests on numba's internals, which may change
        return numba.njit([signature], **_OPTIONS)(function)
    with suppress(Exception):
        _store(code, dispatcher)
    return code


def _dispatcher(
    function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    with suppress(Exception):  # whatever is amiss, numba's own way below deals with it
        return _from_cache(function, signature, options)
    with event.install_listener("numba:compile", _Announcer()):
        try:
            return numba.njit([signature], cache=True, **options)(function)
        except Exception:
            # No writable folder, a full disk and a damaged index each raise something else.
            # A fault of the kernel itself is raised again here.
            return numba.njit([signature], **options)(function)


def _bind(code: MachineCode, dispatcher: Any) -> None:
    (done,) = dispatcher.overloads.values()
    result = done.signature.return_type
    called = done.target_context.call_conv.get_function_type(result, done.signature.args)
    address = done.library.get_pointer_to_function(done.fndesc.llvm_func_name)
    if not address or len(called.args) != len(code.parameters) or result != _RESULTS[code.result]:
        raise TypeError("it is not called as expected")
    code.bind(address, dispatcher)


def _store(code: MachineCode, dispatcher: Any) -> None:
    """Copy the object file out of numba's cache, if it calls nothing of numba's or Python's."""
    ((signature, done),), cache = dispatcher.overloads.items(), dispatcher._cache
    entry = cache._cache_file.load(cache._index_key(signature, done.target_context.codegen()))
    _, _, (object_file, _) = entry[0]
    functions = done.library._get_module_for_linking().functions
    if all(_is_in_every_process(f.name) for f in functions if f.is_declaration):
        code.store(done.fndesc.llvm_func_name, object_file)


def _is_in_every_process(symbol: str) -> bool:
    """Whether it is LLVM's own, or a function of C's maths library such as `sqrtf`."""
    return symbol.startswith("llvm.") or hasattr(math, symbol.removesuffix("f"))


def _from_cache(
    function: Callable[..., Any], signature: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Load cached code, and nothing else.

    numba would first import its whole compiler and SciPy's BLAS, which takes longer than
    segmenting a photo. Skipping that needs its internals, so this may fail with a new version.
    """
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    dispatcher = numba.njit(cache=True, **options)(function)
    with global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        cached = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
        if cached is None:
            raise LookupError("not in the cache")
        dispatcher.add_overload(cached)
    dispatcher.disable_compile()
    return dispatcher
