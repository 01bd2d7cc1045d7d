"""Reading the frames of a TIFF stack or an animation."""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path

from PIL import Image, UnidentifiedImageError

from segem._core import DEFAULT_OPTIONS, ReadOptions, Source
from segem._util import PathLike, counted
from segem.errors import InputError
from segem.io import _pillow
from segem.io._formats import IMAGE_SUFFIXES, NotAStillError, file_kind
from segem.io._images import decode_file
from segem.io._interpreting import to_source
from segem.io._reading import reading
from segem.io._stored import Stored

# What browsers make of a frame whose delay is 0 or missing.
_DEFAULT_DELAY_MS = 100
_PNG_HEADER_BYTES = 25  # up to and with the depth

_Frames = Iterator[tuple[Stored, float | None]]


def is_stack(path: Path) -> bool:
    """Whether a file's content is for `stack_frames`, and not for FFmpeg."""
    with reading(path):
        try:
            if file_kind(path) != "other":
                return True
            with Image.open(path) as image:
                if _pillow.frame_count(image) > 1:
                    return not _is_deep_png(path)  # Pillow would cut its frames to 8 bits
        except (NotAStillError, UnidentifiedImageError):
            return False
    # Motion JPEG starts just as a still does.
    return path.suffix.lower() in IMAGE_SUFFIXES


def _is_deep_png(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(_PNG_HEADER_BYTES)
    return header.startswith(b"\x89PNG") and header[-1] == 16


def stack_frames(
    path: PathLike, options: ReadOptions = DEFAULT_OPTIONS
) -> Iterator[tuple[Source, float | None]]:
    """Read a depth or time stack, or an animated GIF, WebP, PNG or AVIF, a frame at a time.

    Parameters
    ----------
    path : path
        The file. A still gives one frame. A video raises NotAStillError: it is not read here.
    options : ReadOptions
        As for `read_image`; the limits apply to each frame.

    Yields
    ------
    frame : Source
    time : float or None
        Seconds from the first frame, if the file tells.
    """
    path = Path(path)
    frames = _frames(path, options)
    while True:
        # Entered anew for each frame: the caller's code runs between them, and must not be muted.
        with reading(path):
            found = next(frames, None)
            if found is None:
                return
            source = to_source(found[0], options, path)
        yield source, found[1]


def stack_length(path: Path, options: ReadOptions) -> int:
    """How many frames `stack_frames` gives."""
    with reading(path):
        kind = file_kind(path)
        if kind == "tiff":
            from segem.io._tiff import TiffFrames, open_tiff

            with open_tiff(path) as file:
                return len(TiffFrames(file, options))
        if kind != "other":
            return 1
        with _pillow.open_image(path, options) as image:
            return _pillow.frame_count(image) - bool(image.info.get("default_image"))


def _frames(path: Path, options: ReadOptions) -> _Frames:
    kind = file_kind(path)
    if kind == "tiff":
        yield from _tiff_frames(path, options)
    elif kind == "other" and _is_animated(path, options):
        yield from _animation_frames(path, options)
    else:
        yield decode_file(path, options), None


def _tiff_frames(path: Path, options: ReadOptions) -> _Frames:
    from segem.io._tiff import TiffFrames, open_tiff
    from segem.io._tiff_cut import has_lost_description

    with open_tiff(path) as file:
        frames = TiffFrames(file, options)
        times = frames.times()
        whole, guess = 0, ", with pages taken for frames" * has_lost_description(file)
        with suppress(Exception) if frames.is_cut else nullcontext():
            while whole < len(frames):
                yield frames.read(whole), times[whole] if times else None
                whole += 1
        if frames.is_cut:
            raise InputError(f"is cut off; it ends after {counted(whole, 'whole frame')}{guess}")


def _is_animated(path: Path, options: ReadOptions) -> bool:
    with _pillow.open_image(path, options) as image:
        return _pillow.frame_count(image) > 1


def _animation_frames(path: Path, options: ReadOptions) -> _Frames:
    with _pillow.open_image(path, options) as image:
        milliseconds = 0.0
        # An animated PNG may start with a poster for viewers that cannot play it.
        first = 1 if image.info.get("default_image") else 0
        for index in range(first, _pillow.frame_count(image)):
            image.seek(index)
            options.check_size(image.height, image.width)  # a GIF's canvas can grow
            # A GIF starts with a palette and goes on in RGB, but frames must all be of one kind.
            frame = image.convert("RGBA") if image.format == "GIF" else image
            yield _pillow.from_pillow(frame), milliseconds / 1000
            milliseconds += image.info.get("duration") or _DEFAULT_DELAY_MS
