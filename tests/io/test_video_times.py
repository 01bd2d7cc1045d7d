"""A video is read to its end, with its true times; and the overlay can be watched."""

from fractions import Fraction

import av
import numpy as np
import pytest
from numpy.testing import assert_allclose

from segem.errors import FileError
from segem.io import h264
from tests.io.clips import COLORS, centres, drifting, quarters, times, write
from tests.pictures import noisy

NO_B_FRAMES = {"options": {"bf": "0"}}


def grainy(count):
    return [noisy(frame, 30, n) for n, frame in enumerate(drifting(count))]


def hold_last(packets):
    packets[-1].duration *= 75


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *(
            (f"a.{suffix}", "libx264")
            for suffix in ("avi", "asf", "mp4", "mkv", "flv", "ts", "h264")
        ),
        ("a.avi", "mpeg4"),
        ("a.mpg", "mpeg2video"),
    ],
)
def test_b_frames_have_their_times(tmp_path, name, codec):
    path = write(tmp_path / name, drifting(12), codec, max_b_frames=2, rate=50)
    assert_allclose(times(path), np.arange(12) / 50)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_stamps_in_the_order_of_storage(tmp_path, name):
    def as_from_avi(packets):
        for n, packet in enumerate(packets):
            packet.pts = packet.dts = n

    assert_allclose(
        times(write(tmp_path / name, drifting(12), edit=as_from_avi)), np.arange(12) / 25
    )


def test_frames_days_apart(tmp_path):
    path = write(tmp_path / "a.mkv", drifting(3), "ffv1", rate=Fraction(1, 86400))
    assert times(path) == [0, 86400, 172800]


@pytest.mark.parametrize(
    ("name", "codec"), [("a.ts", "libx264"), ("a.m2ts", "libx264"), ("a.mpg", "mpeg2video")]
)
@pytest.mark.parametrize("starts", [(0, 0), (3600, 0), (0, 3600)])
def test_joined_recordings_run_on(tmp_path, name, codec, starts):
    path, parts = tmp_path / name, []
    for start, rate in zip(starts, (25, 50), strict=True):
        muxing = {"output_ts_offset": str(start)}
        parts.append(write(path, grainy(10), codec, rate=rate, muxing=muxing).read_bytes())
    path.write_bytes(b"".join(parts))
    gaps = np.diff(times(path))
    assert_allclose(np.delete(gaps, 9), [0.04] * 9 + [0.02] * 9, atol=1e-6)
    assert 0.019 < gaps[9] < 0.041


@pytest.mark.parametrize("count", [10, 300])  # FFmpeg lists only the streams that begin early
@pytest.mark.parametrize("table", ["4096", "4000"])
def test_a_joined_recording_in_another_stream_is_not_passed_over(tmp_path, count, table):
    path, muxing = tmp_path / "a.ts", {"mpegts_start_pid": "300", "mpegts_pmt_start_pid": table}
    first = write(path, drifting(count)).read_bytes()
    path.write_bytes(first + write(path, drifting(7), muxing=muxing).read_bytes())
    with pytest.raises(FileError, match=f"different ids; {count} frames were read, and 7 were not"):
        times(path)


def test_streams_that_run_side_by_side_are_no_join(tmp_path):
    with av.open(str(tmp_path / "a.ts"), "w") as file:
        streams = [file.add_stream("libx264", 25, width=64, height=48) for _ in range(2)]
        for picture in [*drifting(20), None]:
            for stream in streams:
                frame = None if picture is None else av.VideoFrame.from_ndarray(picture, "rgb24")
                file.mux(stream.encode(frame))
    assert len(times(tmp_path / "a.ts")) == 20


def test_a_recording_may_start_between_key_frames(tmp_path):
    options = {"bf": "0", "g": "5", "sc_threshold": "0"}
    path = write(
        tmp_path / "a.ts", grainy(15), options=options, edit=lambda packets: packets.pop(0)
    )
    assert_allclose(times(path), np.arange(10) / 25)


@pytest.mark.parametrize("suffix", ["avi", "mkv", "mp4", "flv", "asf", "nut", "ts"])
def test_a_held_last_frame_is_no_cut(tmp_path, suffix):
    path = write(tmp_path / f"a.{suffix}", drifting(10), **NO_B_FRAMES, edit=hold_last)
    assert_allclose(times(path), np.arange(10) / 25)


@pytest.mark.parametrize("suffix", ["avi", "mkv", "mp4", "flv", "asf", "ts", "h264"])
@pytest.mark.parametrize("lost", [1, 10])
def test_a_cut_off_file_says_so(tmp_path, suffix, lost):
    muxing = {"movflags": "+faststart"} if suffix == "mp4" else {}
    options = {"bf": "0", "qp": "5"}
    path = write(tmp_path / f"a.{suffix}", grainy(20), options=options, muxing=muxing)
    with av.open(str(path)) as file:
        packet = [packet for packet in file.demux() if packet.size][-lost]
    path.write_bytes(path.read_bytes()[: packet.pos + packet.size // 2])
    with pytest.raises(FileError, match=f"cut off or damaged; it ends after {20 - lost} frames"):
        times(path)


def test_a_transport_stream_that_stops_within_a_packet_says_so(tmp_path):
    whole = write(tmp_path / "a.ts", grainy(20), "mpeg2video").read_bytes()
    (tmp_path / "a.ts").write_bytes(whole[: 188 * 40 + 100])
    with pytest.raises(FileError, match="cut off"):
        times(tmp_path / "a.ts")


def test_a_gap_in_a_transport_stream_is_no_join(tmp_path):
    path = write(tmp_path / "a.ts", grainy(20), options={"bf": "0", "qp": "5"})
    with av.open(str(path)) as file:
        gap = list(file.demux())[10].pos + 188 * 5
    whole = path.read_bytes()
    path.write_bytes(whole[:gap] + whole[gap + 188 * 5 :])
    with pytest.raises(FileError, match="damaged; it ends after 10 frames"):
        times(path)


def test_a_duration_guessed_from_the_bit_rate_is_no_promise(tmp_path):
    options = {"b": "40k", "minrate": "40k", "maxrate": "40k", "bufsize": "400k"}
    path = write(tmp_path / "a.m1v", grainy(20), "mpeg1video", options=options)
    with av.open(str(path)) as file:
        assert file.duration > av.time_base
    assert_allclose(times(path), np.arange(20) / 25)


def test_zeros_in_place_of_the_rest_are_a_cut(tmp_path):
    whole = write(tmp_path / "a.mkv", grainy(30)).read_bytes()
    (tmp_path / "a.mkv").write_bytes(whole[: len(whole) // 2].ljust(len(whole), b"\0"))
    with pytest.raises(FileError, match="cut off"):
        times(tmp_path / "a.mkv")


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ([5, 7, 9.5], [0, 2, 4.5]),
        ([0, 86400, 172800], [0, 0.2, 0.4]),
        ([0, 0.04, 1e6], [0, 0.04, 0.24]),
        ([0, 1e-6, 2e-6], [0, 0.04, 0.08]),
    ],
)
def test_an_overlay_can_be_watched(tmp_path, given, shown):
    with h264(tmp_path / "a.mp4", 1 / (given[1] - given[0])) as add:
        for time in given:
            add(quarters(), time)
    with av.open(str(tmp_path / "a.mp4")) as file:
        assert file.duration < 10 * av.time_base
        assert_allclose([frame.time for frame in file.decode(video=0)], shown)


@pytest.mark.parametrize("shape", [(40, 20_000), (20_000, 40)])
def test_a_frame_too_large_for_h264_is_reduced(tmp_path, shape):
    with h264(tmp_path / "a.mp4", 25) as add:
        add(quarters(*shape), 0)
    with av.open(str(tmp_path / "a.mp4")) as file:
        picture = next(file.decode(video=0)).to_ndarray(format="rgb24")
    assert sorted(picture.shape[:2]) == [34, 16384]
    assert_allclose(centres(picture), COLORS, atol=6)
