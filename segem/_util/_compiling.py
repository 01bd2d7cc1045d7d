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
    if code:
        with suppress(Exception):  # it rests on numba's internals, which may change
            return _bound(code, _compile(function, signature, **_BARE))
        return _compile(function, signature, cache=False)  # the cache may hold the bare version
    with suppress(Exception):  # whatever is amiss, numba's own way deals with it
        return _from_cache(function, signature)
    return _compile(function, signature)


def _compile(
    function: Callable[..., Any], signature: tuple[Any, ...], cache: bool = True, **options: Any
) -> Any:
    with event.install_listener("numba:compile", _Announcer()):
        if cache:
            # No writable folder, a full disk and a damaged index each raise something else.
            # A fault of the kernel itself is raised again below.
            with suppress(Exception):
                return numba.njit([signature], cache=True, **_OPTIONS | options)(function)
        return numba.njit([signature], **_OPTIONS | options)(function)


def _bound(code: MachineCode, dispatcher: Any) -> MachineCode:
    """Bind `code` to what was compiled, and store it if that is new and needs nothing else."""
    (done,) = dispatcher.overloads.values()
    library, symbol, signature = done.library, done.fndesc.llvm_func_name, done.signature
    called = done.target_context.call_conv.get_function_type(signature.return_type, signature.args)
    if (len(called.args), signature.return_type) != (len(code.parameters), _RESULTS[code.result]):
        raise TypeError("it is not called as expected")
    code.bind(library.get_pointer_to_function(symbol), dispatcher)
    needed = (f.name for f in library._final_module.functions if f.is_declaration)
    if not dispatcher.stats.cache_hits and all(map(_is_in_every_process, needed)):
        code.store(symbol, library._get_compiled_object())
    return code


def _is_in_every_process(symbol: str) -> bool:
    """Whether it is LLVM's own, or a function of C's maths library such as `sqrtf`."""
    return symbol.startswith("llvm.") or hasattr(math, symbol.removesuffix("f"))


def _from_cache(function: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Load cached code, and nothing else.

    numba would first import its whole compiler and SciPy's BLAS, which takes longer than
    segmenting a photo. Skipping that needs its internals, so this may fail with a new version.
    """
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    with global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        cached = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
        if cached is None:
            raise LookupError("not in the cache")
        dispatcher.add_overload(cached)
    dispatcher.disable_compile()
    return dispatcher
