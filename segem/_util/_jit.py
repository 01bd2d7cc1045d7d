"""Kernels: compiled by numba on first use, once for each signature, and cached where possible.

Importing numba takes longer than segmenting a photo, so that waits until a kernel needs it.
"""

import importlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from segem._util._machine_code import IS_SUPPORTED, MachineCode

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class _Deferred:
    """Stands in a kernel's file for what needs numba, until one of its kernels is compiled."""

    make: Callable[[], Any]


def helper(function: Function) -> Function:
    """Decorates a helper of a kernel. Keep it in the kernel's file: the cache watches only that."""
    return cast(Function, _Deferred(lambda: _compiling().inlined(function)))


def for_kernels(module: str) -> Any:
    """A module that imports numba, and that only kernels and their helpers use."""
    return _Deferred(lambda: importlib.import_module(module))


class Kernel:
    """A function that is compiled when it is first called.

    Array arguments must be C-contiguous. Those not named in `writes` are declared read-only,
    so that writable and read-only inputs share one compiled version. A kernel that `allocates` no
    array needs nothing of numba once it is compiled, and so is much quicker to load.
    """

    def __init__(
        self, function: Callable[..., Any], writes: tuple[str, ...], allocates: bool
    ) -> None:
        code = function.__code__
        self._function, self._allocates = function, allocates
        self._writable = [name in writes for name in code.co_varnames[: code.co_argcount]]
        self._compiled: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        key = tuple([(a.dtype, a.ndim) if isinstance(a, np.ndarray) else type(a) for a in args])
        if key not in self._compiled:
            with self._lock:
                if key not in self._compiled:
                    self._compiled[key] = self._load(args)
        return self._compiled[key](*args)

    def _load(self, args: tuple[Any, ...]) -> Callable[..., Any]:
        is_plain = IS_SUPPORTED and not self._allocates
        code = MachineCode(self._function, args, self._writable) if is_plain else None
        if code and code.load():
            return code
        names = self._function.__globals__
        names |= {name: x.make() for name, x in names.copy().items() if isinstance(x, _Deferred)}
        return _compiling().compiled(self._function, args, self._writable, code)


def kernel(
    *, writes: tuple[str, ...] = (), allocates: bool = True
) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a function a `Kernel` that may write to the arguments named in `writes`."""
    return lambda function: Kernel(function, writes, allocates)


def _compiling() -> Any:
    return importlib.import_module("segem._util._compiling")
