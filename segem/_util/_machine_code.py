"""A compiled kernel as a plain C function, which is stored and loaded without numba.

Only a kernel that allocates nothing can be one. It takes arrays, numbers and None, and returns
an int, a float or nothing.
"""

import ctypes
import hashlib
import os
import platform
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from segem._util._files import atomic
from segem.errors import FileError

_WORD = ctypes.c_ssize_t
_DIGEST_BYTES = 32
#: Where this is tested. A loader's failure is a crash, so elsewhere numba loads every kernel.
IS_SUPPORTED = (platform.system(), platform.machine()) == ("Linux", "x86_64")


class MachineCode:
    """A `function`, for arguments like these. It can be called once it is loaded or bound.

    In numba's calling convention, it takes the places for its result and for an exception; and of
    each array two owners, the size, the item size, the address, the shape and the strides.
    """

    def __init__(
        self, function: Callable[..., Any], args: Sequence[Any], writable: Sequence[bool]
    ) -> None:
        self._name, self._writable = function.__name__, writable
        self.result = function.__annotations__["return"]
        self.parameters = [_WORD, _WORD, *(kind for a in args for kind in _c_types(a))]
        self._source = Path(function.__code__.co_filename)
        kinds = [(np.asarray(a).dtype, np.ndim(a)) for a in args]
        variant = _digest(repr((kinds, _processor())).encode()).hex()[:16]
        folder = os.environ.get("NUMBA_CACHE_DIR") or self._source.with_name("__pycache__")
        self._path = Path(folder, f"{function.__module__}.{self._name}.{variant}.code")

    def load(self) -> bool:
        """Whether it was stored, is whole, and is of the source as it is now."""
        try:
            stored, source = self._path.read_bytes(), self._source.read_bytes()
        except OSError:
            return False
        if stored[:_DIGEST_BYTES] != _digest(source + stored[_DIGEST_BYTES:]):
            return False
        symbol, code = stored[_DIGEST_BYTES:].split(b"\n", 1)
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        self.bind(engine.get_function_address(symbol.decode()), engine)
        return True

    def store(self, symbol: str, code: bytes) -> None:
        """Keep an object file, and the function's name in it, if the folder can be written."""
        contents = symbol.encode() + b"\n" + code
        with suppress(FileError, OSError), atomic(self._path) as draft:
            draft.write_bytes(_digest(self._source.read_bytes() + contents) + contents)

    def bind(self, address: int, owner: object) -> None:
        """Take the code at `address`, which lasts as long as its `owner`."""
        self._call, self._owner = ctypes.CFUNCTYPE(ctypes.c_int, *self.parameters)(address), owner

    def __call__(self, *args: Any) -> Any:
        result, exception = ctypes.c_double() if self.result is float else ctypes.c_int64(), _WORD()
        values = [ctypes.addressof(result), ctypes.addressof(exception)]
        for a, is_written in zip(args, self._writable, strict=True):
            if not isinstance(a, np.ndarray):
                values.append(0 if a is None else a)
            elif a.flags.carray if is_written else a.flags.c_contiguous and a.flags.aligned:
                values += 0, 0, a.size, a.itemsize, a.ctypes.data, *a.shape, *a.strides
            else:
                raise TypeError(f"{self._name} takes contiguous arrays, and outputs it can write")
        if self._call(*values) > 0:
            raise RuntimeError(f"{self._name} raised an exception")
        return result.value if self.result else None


def _c_types(argument: Any) -> list[Any]:
    if isinstance(argument, np.ndarray):
        return [_WORD] * (5 + 2 * argument.ndim)
    return [_WORD if argument is None else np.ctypeslib.as_ctypes_type(np.dtype(type(argument)))]


def _processor() -> list[str | None]:
    chosen = map(os.environ.get, ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX"))
    with suppress(RuntimeError):  # LLVM does not know the features of every processor
        return [llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), *chosen]
    return [llvm.get_host_cpu_name(), *chosen]


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
