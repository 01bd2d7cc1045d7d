"""Decoding a video file with PyAV: the stream that a player would show, to its real end."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, Self

import av
from av.stream import Disposition

from segem._core import ReadOptions, Source
from segem._util import cause
from segem.errors import FileError
from segem.io._containers import has_all_bytes
from segem.io._layout import swaps_axes
from segem.io._reading import reading
from segem.io._transport import ends_within_a_packet, frames_of_other_recordings, packet_size
from segem.io._video_pixels import Layout, frame_source, orientation_of
from segem.io._video_times import Clock, is_bare, may_be_joined

# A file whose data end this much before its header says is cut off, not just rounded.
_SLACK_FRAMES, _SLACK_SECONDS = 3, 0.15
_MOST_COUNTED = 2**29  # bytes
_PICTURES = Disposition.attached_pic | Disposition.timed_thumbnails
# FFmpeg's own decoders of these drop the alpha, which WebM keeps beside each frame.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_Y4M_SIZE, _Y4M_HEAD_BYTES = re.compile(rb"YUV4MPEG2 W(\d+) H(\d+)"), 64
_FFMPEG_PIXELS, _FFMPEG_MARGIN = 2**28, 128  # by `av_image_check_size`


class VideoFile:
    """An open file. `rate` and `duration` are what its header says, if it does.

    `pixel_aspect` is the width of an upright pixel over its height, once a frame has been given.
    """

    def __init__(self, path: Path, options: ReadOptions, default_rate: float) -> None:
        self._path, self._options = path, options
        with reading(path):
            if path.stat().st_size == 0:
                raise FileError(f"{path}: the file is empty")
            _check_y4m(path, options)
            try:
                self._container = _open(path)
            except (av.error.InvalidDataError, av.error.EOFError) as error:
                raise FileError(
                    f"{path}: not a video, or one that is damaged or cut off"
                ) from error
        streams = [s for s in self._container.streams.video if not s.disposition & _PICTURES]
        if not (playable := [stream for stream in streams if stream.codec_context]):
            self._container.close()
            problem = "its video codec is not supported" if streams else "has no video stream"
            raise FileError(f"{path}: {problem}")
        self._stream: Any = max(playable, key=_preference)
        self._index = self._stream.index
        self._format = self._container.format.name
        self.rate = float(self._stream.average_rate or self._stream.guessed_rate or default_rate)
        self.duration = (self._container.duration or 0) / av.time_base or None
        if self._format == "avi" and self._stream.frames:
            # FFmpeg scales an AVI's duration down to the bytes that are left.
            self.duration = self._stream.frames * float(self._stream.time_base or 0)
        self.pixel_aspect = Fraction(1)
        self._clock = Clock(self._stream, self.rate)
        self._orientation, self._may_lack_data = 1, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._container.close()

    def count_frames(self) -> int | None:
        """By its packets, since a header's rate may be wrong; None if that would take long."""
        with suppress(OSError, av.error.FFmpegError):
            if self._path.is_file() and self._path.stat().st_size <= _MOST_COUNTED:
                with _open(self._path) as container:
                    packets = _demuxed(container, container.streams[self._index])
                    return sum(bool(p.size) and not p.is_discard for p in packets) or None
        return None

    def entries(self, *, in_color: bool) -> Iterator[tuple[float, Callable[[], Source]]]:
        """Each frame's time, from 0, and a function that converts it. Raises if the file is cut."""
        layout, time, count = None, 0.0, 0
        with reading(self._path):  # a stream may not know its size yet
            self._options.check_size(self._stream.height or 1, self._stream.width or 1)
        try:
            for frame in self._frames():
                # H.264 may state it on key frames only.
                self._orientation = orientation_of(frame) or self._orientation
                if layout is None:
                    layout = Layout.of(frame, self._orientation, in_color=in_color)
                    aspect = self._stream.sample_aspect_ratio or Fraction(1)
                    self.pixel_aspect = 1 / aspect if swaps_axes(self._orientation) else aspect
                time, count = self._clock.time_of(frame), count + 1
                yield time, partial(self._convert, frame, layout, self._orientation)
        except (av.error.FFmpegError, EOFError) as error:
            stated = f" of {self.duration:.2f} s" if (self.duration or 0) > time else ""
            raise FileError(
                f"{self._path}: cut off or damaged; it ends after {count} frames, "
                f"at {time:.2f} s{stated} ({cause(error)})"
            ) from error
        if others := frames_of_other_recordings(self._path, self._stream.id):
            raise FileError(
                f"{self._path}: joins recordings whose streams have different ids; {count} frames "
                f"were read, and {others} were not. Take the recordings one by one, or join them "
                "with FFmpeg's concat demuxer"
            )

    def _frames(self) -> Iterator[Any]:
        """A flaw that the decoder conceals may pass, unless the data have a gap or end there."""
        damaged = None
        for frame in self._decoded():
            if damaged is not None:
                yield damaged
            damaged = frame if frame.is_corrupt else None
            if damaged is None:
                yield frame
            elif self._may_lack_data:
                break
        if damaged is not None:
            raise EOFError("a frame is incomplete")

    def _decoded(self) -> Iterator[Any]:
        decoder, started, broken = None, False, None
        try:
            for packet in self._packets():
                decoder = decoder or self._decoder(packet)
                started = started or packet.is_keyframe
                self._clock.send(packet)
                try:
                    yield from decoder.decode(packet)
                except av.error.InvalidDataError:
                    if started:  # a broadcast's recording opens with frames that lack their past
                        raise
        except (av.error.FFmpegError, EOFError) as error:
            broken = error
        if decoder:
            yield from decoder.decode(None)  # the frames that it still holds
        if broken:
            raise broken

    def _packets(self) -> Iterator[Any]:
        """The stream's packets. Raises EOFError if some are missing."""
        reached, count = 0.0, 0
        # In MPEG-TS the packet at a join is marked as corrupt too, so there the decoder judges.
        joinable = may_be_joined(self._container)
        for packet in _demuxed(self._container):  # sound too: it counts towards the duration
            if (stamp := packet.pts if packet.pts is not None else packet.dts) is not None:
                reached = max(reached, float((stamp + (packet.duration or 0)) * packet.time_base))
            if packet.stream is self._stream and packet.size:
                if packet.is_corrupt and not joinable:
                    raise EOFError("a frame is incomplete")
                self._may_lack_data |= packet.is_corrupt
                count += 1
                yield packet
        if self._ends_early(reached, count):
            raise EOFError("the rest is missing")

    def _ends_early(self, reached: float, packets: int) -> bool:
        if may_be_joined(self._container) or is_bare(self._container):  # they state no duration
            return ends_within_a_packet(self._path)
        missing = (self.duration or 0) - reached
        is_whole = has_all_bytes(self._path, self._format)
        if is_whole is not None:
            return not is_whole and missing > 0.5 / self.rate
        if packets == self._stream.frames:
            return False
        return missing > max(_SLACK_SECONDS, _SLACK_FRAMES / self.rate)

    def _decoder(self, first: Any) -> Any:
        own = self._stream.codec_context
        has_alpha = any(
            k.lower() == "alpha_mode" and v == "1" for k, v in self._stream.metadata.items()
        )
        if not has_alpha or own.name not in _ALPHA_DECODERS:
            return own
        decoder: Any = av.CodecContext.create(_ALPHA_DECODERS[own.name], "r")
        # Only the stream's own decoder is told what the container says.
        for frame in own.decode(first):
            self._orientation = orientation_of(frame) or 1
        for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
            setattr(decoder, tag, getattr(own, tag))
        return decoder

    def _convert(self, frame: Any, layout: Layout, orientation: int) -> Source:
        with reading(self._path):
            return frame_source(
                frame, layout, orientation, self._options, may_be_padded=self._format == "avi"
            )


def _check_y4m(path: Path, options: ReadOptions) -> None:
    """FFmpeg calls a device busy if a Y4M's frames are larger than it can hold."""
    if not path.is_file():  # a pipe can be read only once
        return
    with path.open("rb") as file:
        size = _Y4M_SIZE.match(file.read(_Y4M_HEAD_BYTES))
    width, height = map(int, size.groups()) if size else (1, 1)
    options.check_size(height, width)
    if (width + _FFMPEG_MARGIN) * (height + _FFMPEG_MARGIN) >= _FFMPEG_PIXELS:
        raise FileError(f"{path}: frames of {width} x {height} are too large for FFmpeg to decode")


def _demuxed(container: Any, *streams: Any) -> Iterator[Any]:
    # After the last packet, PyAV trips over any stream that began too late for it to know of.
    with suppress(IndexError):
        yield from container.demux(*streams)


def _preference(stream: Any) -> tuple[bool, bool, int]:
    """A moving picture before a poster; then the default stream; then the largest."""
    return (
        stream.frames != 1,
        bool(stream.disposition & Disposition.default),
        stream.width * stream.height,
    )


def _open(path: Path) -> Any:
    # Absolute, or a colon in the name would read as a protocol. Only files, or a playlist could
    # reach out to the network.
    opener: Any = partial(
        av.open,
        str(path.absolute()),
        format="mpegts" if packet_size(path) else None,
        container_options={"protocol_whitelist": "file"},
    )
    try:
        container = opener()
    except UnicodeDecodeError:  # a title in an old encoding; only PyAV before 19 minds
        container = opener(metadata_errors="ignore")
    # The stamps that FFmpeg would make up for AVI and ASF are out of order with B-frames.
    container.flags &= ~av.container.Flags.gen_pts.value
    return container
