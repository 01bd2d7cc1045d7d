"""Decoding a video file through PyAV, as a player would show it.

In turn: the stream to show, read to its real end; each frame's time, whatever the container makes
of timestamps; and its pixels, upright, in sRGB and at the clip's one size.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, Self

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer
from av.stream import Disposition

from segem._core import ReadOptions, Source
from segem._util import cause
from segem.errors import FileError
from segem.io._color import cicp_conversion
from segem.io._containers import ends_within_a_packet, has_all_bytes, packet_size
from segem.io._interpreting import to_source
from segem.io._layout import swaps_axes, turned_shape
from segem.io._reading import reading
from segem.io._stored import Stored

# A file whose data end this much before its header says is cut off, not just rounded.
_SLACK_FRAMES, _SLACK_SECONDS = 3, 0.15
_MOST_COUNTED = 2**29  # bytes
_PICTURES = Disposition.attached_pic | Disposition.timed_thumbnails
# FFmpeg's own decoders of these drop the alpha, which WebM keeps beside each frame.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# So FFmpeg also lists the streams that begin late, and holds no packets meanwhile.
_PROBE_TO_THE_END = {
    "scan_all_pmts": "1",
    "probesize": str(2**62),
    "analyzeduration": str(2**62),
    "fflags": "nobuffer",
}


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
        self._clock = _Clock(self._stream, self.rate)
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
                self._orientation = _orientation_of(frame) or self._orientation
                if layout is None:
                    layout = _Layout.of(frame, self._orientation, in_color=in_color)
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
        if others := self._frames_of_other_recordings():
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
        joinable = _may_be_joined(self._container)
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
        if _may_be_joined(self._container) or _is_bare(self._container):  # they state no duration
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
            self._orientation = _orientation_of(frame) or 1
        for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
            setattr(decoder, tag, getattr(own, tag))
        return decoder

    def _convert(self, frame: Any, layout: "_Layout", orientation: int) -> Source:
        with reading(self._path):
            self._options.check_size(frame.height, frame.width)
            samples = layout.samples(frame, orientation)
            alpha = samples.shape[2] - 1 if layout.has_alpha else None
            # AVI does not tell alpha from a fourth, unused byte.
            is_padded = self._format == "avi" and layout.has_alpha and not samples[..., -1].any()
            if is_padded and (samples != samples[0, 0]).any():
                samples[..., -1] = np.iinfo(samples.dtype).max
            tags = frame.color_primaries, frame.color_trc
            tags_rule = not layout.is_grey and cicp_conversion(*tags, samples.dtype)
            stored = Stored(
                samples,
                "bands" if layout.is_grey else "rgb",
                alpha=alpha,
                profile=None if tags_rule else _side_data(frame, "ICC_PROFILE"),
                orientation=orientation,
                cicp=tags,
            )
            return to_source(stored, self._options)

    def _frames_of_other_recordings(self) -> int:
        """How many frames lie in video streams that come before or after ours, not along with it.

        The programmes of a broadcast take turns all the time. Joined recordings do so once.
        """
        if self._format != "mpegts":
            return 0
        with reading(self._path), _open(self._path, **_PROBE_TO_THE_END) as container:
            if len(streams := container.streams.video) < 2:
                return 0
            container.seek(0, unsupported_byte_offset=True)
            packets = (p for p in _demuxed(container, *streams) if p.pos is not None)
            starts = sorted((p.pos, p.stream.id) for p in packets)  # a stream's last ones come late
        ids, frames = np.array([stream for _, stream in starts]), 0
        for other in set(ids.tolist()) - {self._stream.id}:
            is_other = ids[(ids == self._stream.id) | (ids == other)] == other
            count = int(is_other.sum())
            if 2 * np.count_nonzero(np.diff(is_other)) < min(count, len(is_other) - count):
                frames += count
        return frames


def depth_and_tags(path: Path, demuxer: str) -> tuple[int, tuple[int, int]]:
    """A still's bits in each sample, and its primaries and transfer by ITU-T H.273."""
    with path.open("rb") as file, av.open(file, "r", demuxer) as container:
        # Other streams hold its alpha, a gain map or a thumbnail.
        stream = max(container.streams.video, key=lambda s: s.disposition & Disposition.default)
        codec: Any = stream.codec_context
        return codec.format.components[0].bits, (codec.color_primaries, codec.color_trc)


def _open(path: Path, **options: str) -> Any:
    # Absolute, or a colon in the name would read as a protocol. Only files, or a playlist could
    # reach out to the network.
    opener: Any = partial(
        av.open,
        str(path.absolute()),
        format="mpegts" if packet_size(path) else None,
        container_options={"protocol_whitelist": "file", **options},
    )
    try:
        container = opener()
    except UnicodeDecodeError:  # a title in an old encoding; only PyAV before 19 minds
        container = opener(metadata_errors="ignore")
    # The stamps that FFmpeg would make up for AVI and ASF are out of order with B-frames.
    container.flags &= ~av.container.Flags.gen_pts.value
    return container


_Y4M_SIZE, _Y4M_HEAD_BYTES = re.compile(rb"YUV4MPEG2 W(\d+) H(\d+)"), 64
_FFMPEG_PIXELS, _FFMPEG_MARGIN = 2**28, 128  # by `av_image_check_size`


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


def _may_be_joined(container: Any) -> bool:
    """Whether the format, such as MPEG-TS, lets timestamps start anew, and has no duration."""
    return bool(container.format.flags & av.format.Flags.ts_discont.value)


def _is_bare(container: Any) -> bool:
    """Whether the stream has no container, so that its stamps and duration are FFmpeg's guesses."""
    return bool(container.format.flags & av.format.Flags.no_timestamps.value)


# A stamp that runs back by more than this starts another recording. Less is a glitch.
_RESTART_SECONDS = 0.5
# Where recordings may be joined, so does one that leaps ahead by this much, as in FFmpeg.
_LEAP_SECONDS = 10.0
_INSTANT = 1e-8


class _Clock:
    """Gives rising times from 0. It is shown each packet as it is sent, and each frame."""

    def __init__(self, stream: Any, rate: float) -> None:
        self._stream, self._rate = stream, rate
        self._may_be_joined = _may_be_joined(stream.container)
        self._has_stamps = not _is_bare(stream.container)
        self._waiting: deque[int] | None = deque()
        self._last_sent: int | None = None
        self._offset: float | None = None
        self._time: float | None = None
        self._duration = 0.0

    def send(self, packet: Any) -> None:
        if self._waiting is None or packet.is_discard:
            return
        if packet.pts is None or (self._last_sent is not None and packet.pts <= self._last_sent):
            self._waiting = None
        else:
            self._waiting.append(packet.pts)
            self._last_sent = packet.pts

    def time_of(self, frame: Any) -> float:
        due = time = (self._time or 0.0) + self._duration
        if self._has_stamps and (stamp := self._stamp(frame)) is not None:
            if self._offset is None or self._starts_anew(stamp + self._offset, due):
                self._offset = due - stamp
            if self._time is None or stamp + self._offset > self._time + _INSTANT:
                time = stamp + self._offset
        # To the nanosecond, so that sums of floats leave no noise in tables.
        self._time = round(time, 9)
        self._duration = float(frame.duration * self._stream.time_base) or 1 / self._rate
        return self._time

    def _stamp(self, frame: Any) -> float | None:
        ticks = frame.dts if frame.pts is None else frame.pts
        if self._waiting:
            # Stamps that only ever rise, though frames are reordered, were given in the order of
            # storage, as in a copy from AVI. They then go to the frames in the order of showing.
            oldest = self._waiting.popleft()
            ticks = oldest if self._stream.codec_context.has_b_frames else ticks
        return None if ticks is None else float(ticks * self._stream.time_base)

    def _starts_anew(self, time: float, due: float) -> bool:
        back = (self._time or 0.0) - time
        if self._may_be_joined:
            return back > -_INSTANT or time - due > _LEAP_SECONDS
        return back > _RESTART_SECONDS


# EXIF's orientation, by whether a display matrix swaps the axes, and then mirrors x and y.
_ORIENTATIONS = {
    (False, False, False): 1,
    (False, True, False): 2,
    (False, True, True): 3,
    (False, False, True): 4,
    (True, False, False): 5,
    (True, True, False): 6,
    (True, True, True): 7,
    (True, False, True): 8,
}


def _orientation_of(frame: Any) -> int | None:
    """The nearest of the eight orientations to a frame's display matrix, if it has one."""
    if (matrix := _side_data(frame, "DISPLAYMATRIX")) is None:
        return None
    a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5].tolist()
    swaps = abs(b) + abs(c) > abs(a) + abs(d)
    return _ORIENTATIONS[(True, c < 0, b < 0) if swaps else (False, a < 0, d < 0)]


# FFmpeg's packed formats, by whether they are grey, deep, and have alpha.
_FORMATS = {
    (False, False, False): "rgb24",
    (False, False, True): "rgba",
    (False, True, False): "rgb48le",
    (False, True, True): "rgba64le",
    (True, False, False): "gray",
    (True, False, True): "ya8",
    (True, True, True): "ya16le",
}


@dataclass(frozen=True)
class _Layout:
    """The upright size and the samples of a clip's first frame, to which all are brought."""

    height: int
    width: int
    format: str
    dtype: str
    is_grey: bool
    has_alpha: bool

    @classmethod
    def of(cls, frame: Any, orientation: int, *, in_color: bool) -> Self:
        components = frame.format.components
        bits = max(component.bits for component in components)
        if frame.format.has_palette:
            palette = np.frombuffer(frame.planes[1], np.uint32)[:256, None] >> [0, 8, 16, 24] & 255
            # ImageJ saves grey so. Any other palette may gain colours or alpha in a later frame.
            is_grey = bool((np.sort(palette[:, :3], 0) == np.arange(256)[:, None]).all())
            has_alpha = not is_grey or bool((palette[:, 3] < 255).any())
        else:
            is_grey, has_alpha = len(components) <= 2, any(c.is_alpha for c in components)
        is_grey &= not in_color
        if frame.format.is_bayer:  # its components share a sample's bits
            bits = frame.format.bits_per_pixel
        if is_grey and bits > 8 and not has_alpha:  # at its own depth, so the values are kept
            name, dtype = frame.format.name[:-2] + "le", "<u2"
            if name.startswith("grayf"):
                name, dtype = "grayf32le", "<f4"
        else:
            name, dtype = _FORMATS[is_grey, bits > 8, has_alpha], "<u2" if bits > 8 else "u1"
        height, width = turned_shape((frame.height, frame.width), orientation)
        return cls(height, width, name, dtype, is_grey, has_alpha)

    def samples(self, frame: Any, orientation: int) -> np.ndarray:
        """(H, W, C), not yet upright."""
        height, width = turned_shape((self.height, self.width), orientation)
        plane = frame.reformat(width, height, self.format).planes[0]
        channels, size = (1 if self.is_grey else 3) + self.has_alpha, np.dtype(self.dtype).itemsize
        first_row = max(0, -plane.line_size * (height - 1))  # rows may be stored from the bottom
        strides = plane.line_size, channels * size, size
        view = np.ndarray((height, width, channels), self.dtype, plane, first_row, strides)
        return view.copy()  # the decoder may still predict from this memory


def _side_data(frame: Any, name: str) -> bytes | None:
    # Not `frame.side_data`, which makes a cycle that holds the frame until the collector runs.
    data = SideDataContainer(frame).get(name)  # type: ignore[call-arg]
    return None if data is None else bytes(data)
