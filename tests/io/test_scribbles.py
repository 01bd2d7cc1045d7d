import cv2
import numpy as np
import pytest
from PIL import Image

from segem.errors import FileError
from segem.io import Legend, read_image, read_prompts, write_labels

RED, ORANGE, YELLOW = (230, 20, 30), (240, 130, 20), (250, 240, 10)
GREEN, BLUE = (20, 180, 60), (20, 40, 220)
WHITE, BLACK = (255, 255, 255), (0, 0, 0)
ACROSS, DOWN, SLANT = ((10, 60), (150, 60)), ((80, 10), (80, 110)), ((25, 15), (135, 105))


def read_scribbles(path, legend=None):
    with Image.open(path) as file:
        image = read_image(np.zeros(file.size[::-1], np.uint8))
    return read_prompts(image, path, None, legend).marks


def paint(path, strokes, *, ground=None, width=9, blur=0.0, opacity=1.0, gamma=1.0):
    """Composite anti-aliased lines as an editor does."""
    color, alpha = np.zeros((120, 160, 3)), np.zeros((120, 160, 1))
    if ground is not None:
        color[:], alpha[:] = (np.array(ground) / 255) ** gamma, 1
    for pen, ends in strokes:
        cover = cv2.line(np.zeros((120, 160), np.uint8), *ends, 255, width, cv2.LINE_AA) / 255
        cover = (cv2.GaussianBlur(cover, (0, 0), blur) if blur else cover)[..., None] * opacity
        color = (np.array(pen) / 255) ** gamma * cover + color * (1 - cover)
        alpha = cover + alpha * (1 - cover)
    straight = (color / np.maximum(alpha, 1e-9)) ** (1 / gamma)
    Image.fromarray(np.rint(np.dstack([straight, alpha]) * 255).astype(np.uint8)).save(path)
    return path


@pytest.mark.parametrize("ground", [None, WHITE, BLACK])
@pytest.mark.parametrize(
    "brush",
    [{}, {"width": 1}, {"blur": 3}, {"blur": 3, "gamma": 2.2}, {"opacity": 0.5}, {"width": 2}],
    ids=str,
)
def test_edges_and_crossings_are_not_classes(tmp_path, ground, brush):
    strokes = [(BLUE, ACROSS), (RED, DOWN), (GREEN, SLANT)]
    marks = read_scribbles(paint(tmp_path / "s.png", strokes, ground=ground, **brush))
    assert marks.dtype == np.uint8
    assert np.unique(marks).tolist() == [0, 1, 2, 3]
    assert set(marks[15:25, 70:90].flat) == {0, 1}
    assert set(marks[10:40, 20:55].flat) == {0, 2}
    assert set(marks[50:70, 15:40].flat) == {0, 3}


@pytest.mark.parametrize("ground", [None, WHITE])
def test_a_pen_between_two_others_is_a_class(tmp_path, ground):
    strokes = [(RED, ACROSS), (YELLOW, SLANT), (ORANGE, DOWN)]
    marks = read_scribbles(paint(tmp_path / "s.png", strokes, ground=ground))
    assert [marks[60, 20], marks[20, 80], marks[15, 25]] == [1, 2, 3]


def test_black_and_white_are_pens_on_a_transparent_layer(tmp_path):
    marks = read_scribbles(paint(tmp_path / "s.png", [(WHITE, ACROSS), (BLACK, DOWN)]))
    assert [marks[0, 0], marks[20, 80], marks[60, 20], marks.max()] == [0, 1, 2, 2]


def test_the_fringe_of_white_is_not_the_grey_class(tmp_path):
    strokes = [(WHITE, ACROSS), ((128, 128, 128), ((10, 10), (150, 20)))]
    marks = read_scribbles(paint(tmp_path / "s.png", strokes, ground=BLACK, blur=1))
    assert (set(marks[:35].flat), set(marks[35:].flat)) == ({0, 1}, {0, 2})


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_a_label_map_keeps_its_numbers(tmp_path, suffix):
    labels = np.array([[0, 2, 5], [0, 0, 2]])
    palette = np.random.default_rng(0).integers(0, 256, (256, 3), np.uint8)
    write_labels(tmp_path / f"s{suffix}", labels, palette)
    assert np.array_equal(read_scribbles(tmp_path / f"s{suffix}"), labels)


@pytest.mark.parametrize(
    ("values", "classes"),
    [
        ((0, 1, 3), (0, 1, 3)),
        ((0, 1, 200), (0, 1, 200)),
        ((0, 128, 255), (0, 1, 2)),
        ((0, 255, 255), (0, 1, 1)),
        ((255, 0, 128), (2, 0, 1)),
        ((0, 32768, 65535), (0, 1, 2)),
        ((0, 0, 0), (0, 0, 0)),
    ],
)
def test_grey_masks(tmp_path, values, classes):
    layout = np.repeat([[0, 0, 1, 2]], 10, axis=1).repeat(10, axis=0)
    Image.fromarray(np.array(values, np.min_scalar_type(max(values)))[layout]).save(
        tmp_path / "s.png"
    )
    assert np.array_equal(read_scribbles(tmp_path / "s.png"), np.array(classes)[layout])


@pytest.mark.parametrize("options", [{"transparency": 2}, {}])
def test_a_painting_saved_with_a_palette(tmp_path, options):
    indices = np.full((20, 20), 2, np.uint8)
    indices[3], indices[9] = 0, 1
    image = Image.fromarray(indices)
    image.putpalette([*BLUE, *RED, *WHITE])
    image.save(tmp_path / "s.png", **options)
    assert np.array_equal(read_scribbles(tmp_path / "s.png"), 2 - indices)


def test_one_colour_is_one_class_across_files(tmp_path):
    first = paint(tmp_path / "a.png", [(BLUE, ACROSS), (RED, DOWN)])
    second = paint(tmp_path / "b.png", [(BLUE, ACROSS), (GREEN, DOWN)], ground=WHITE)
    legend = Legend.of([first, second], None)
    assert np.array_equal(legend.colors, [RED, GREEN, BLUE])
    assert np.array_equal(legend.colors, Legend.of([second, first], None).colors)
    assert np.unique(read_scribbles(first, legend)).tolist() == [0, 1, 3]
    assert np.unique(read_scribbles(second, legend)).tolist() == [0, 2, 3]
    with pytest.raises(FileError, match="#14b43c, which is not the colour of any class"):
        read_scribbles(second, Legend.of([first], None))


def test_an_empty_layer_marks_nothing(tmp_path):
    assert not read_scribbles(paint(tmp_path / "s.png", [])).any()


@pytest.mark.parametrize("name", ["astronaut", "camera"])
def test_a_photo_is_refused(tmp_path, name):
    from skimage import data

    Image.fromarray(getattr(data, name)()[::2, ::2]).save(tmp_path / "s.png")
    with pytest.raises(FileError, match="too many colours"):
        read_scribbles(tmp_path / "s.png")


def test_a_picture_filled_with_colours_keeps_its_small_areas(tmp_path):
    classes = np.repeat([[1] * 40 + [2] * 5 + [3] * 40], 20, axis=0)
    Image.fromarray(np.array([RED, ORANGE, YELLOW], np.uint8)[classes - 1]).save(tmp_path / "s.png")
    assert np.array_equal(read_scribbles(tmp_path / "s.png"), classes)


@pytest.mark.parametrize("width", [1, 3, 15])
def test_edges_that_darken_as_they_fade_are_not_classes(tmp_path, width):
    layer = np.zeros((120, 160, 4), np.uint8)
    for pen, ends in [(BLUE, ACROSS), (RED, SLANT)]:
        cv2.line(layer, *ends, (*pen, 255), width, cv2.LINE_AA)
    Image.fromarray(layer).save(tmp_path / "s.png")
    marks = read_scribbles(tmp_path / "s.png")
    assert marks.max() == 2
    assert (set(marks[:40].flat), set(marks[50:70, :40].flat)) == ({0, 1}, {0, 2})
