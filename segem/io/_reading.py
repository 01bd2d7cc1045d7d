"""Running the decoders: they keep quiet, and what they raise becomes an error of one line."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from PIL import Image, PngImagePlugin

from segem._util import cause
from segem.errors import FileError, InputError

_DECODERS = ("PIL", "tifffile", "imagecodecs", "pillow_heif", "rasterio")
# Pillow refuses a PNG with a text or a profile of over 1 MB, as an editor's history can be.
_MAX_TEXT_BYTES = 256 << 20


@contextmanager
def reading(name: Path | str) -> Iterator[None]:
    """Keep the decoders quiet, and turn whatever they raise into a FileError of one line."""
    try:
        with quiet_decoders:
            yield
    except FileError:
        raise
    except InputError as error:
        raise FileError(f"{name}: {error}") from error
    except MemoryError as error:
        raise FileError(f"{name}: not enough memory to read it") from error
    except Exception as error:  # on a damaged file, decoders raise errors of every type
        reason = " ".join(cause(error).split())
        if not getattr(error, "errno", None):
            reason = f"damaged, cut off or not supported ({reason})"
        raise FileError(f"{name}: {reason}") from error


class SharedSettings:
    """Process-wide settings, which the first thread in changes and the last one out restores.

    `change` makes them, and leaves the way back on the stack that it is given.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._readers = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._readers += 1
            if self._readers == 1:
                self._change(self._restore)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._readers -= 1
            if not self._readers:
                self._restore.close()


def _quieten(restore: ExitStack) -> None:
    """Lift Pillow's limits, in favour of ours, and mute the decoders' logs and warnings."""
    for module, name, value in (
        (Image, "MAX_IMAGE_PIXELS", None),
        (PngImagePlugin, "MAX_TEXT_CHUNK", _MAX_TEXT_BYTES),
        (PngImagePlugin, "MAX_TEXT_MEMORY", _MAX_TEXT_BYTES),
    ):
        restore.callback(setattr, module, name, getattr(module, name))
        setattr(module, name, value)
    restore.enter_context(warnings.catch_warnings())
    for name in _DECODERS:
        warnings.filterwarnings("ignore", module=name)
        logger = logging.getLogger(name)
        restore.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)


quiet_decoders = SharedSettings(_quieten)
