"""Scribbles, and models that are fitted once."""

import tracemalloc

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import segem
from segem import ImageSegmenter, SegemError, segment_image
from tests.pictures import flag, iou, landscape, noisy, photo, slide


def stained(share, seed, shape=(200, 260), grain=4):
    """(a 12-bit slide in 16 bits, the stain's mask)."""
    rng = np.random.default_rng(seed)
    field = cv2.GaussianBlur(rng.normal(size=shape), (0, 0), grain)
    mask = field < np.quantile(field, share) if share else np.zeros(shape, bool)
    return rng.normal(np.where(mask, 1400, 600), 60).astype(np.uint16), mask


@pytest.mark.parametrize("options", [{"k": 2}, {}, {"k": 2, "smooth": 0, "features": "color"}])
def test_one_model_measures_stain_and_finds_none_in_a_control(options):
    shares = (0, 0.3, 0.7)
    model = ImageSegmenter(**options).fit([stained(share, 0)[0] for share in shares])
    assert model.k == 2
    for share in shares:
        seg = model.segment(stained(share, 1)[0])
        assert seg.segments[1].fraction == pytest.approx(share, abs=0.005)


def test_a_label_keeps_its_meaning_when_its_share_changes():
    image, truth = flag()
    model = ImageSegmenter(3).fit([image])
    seg = model.segment(image[:, 90:])
    assert_array_equal(seg.labels, truth[:, 90:])
    assert seg.segments[0].pixels == 0
    assert np.isnan(seg.segments[0].mean).all()
    for same in (image / 255, image.astype(np.uint16) * 257):
        assert_array_equal(model.segment(same).labels, truth)


@pytest.mark.parametrize(
    "options", [{}, {"smooth": 0}, {"features": "color,gabor,position", "covariance_type": "diag"}]
)
def test_a_stored_model_gives_the_same_maps(options, tmp_path):
    depth = np.random.default_rng(0).random((5, 7, 9))
    model = ImageSegmenter(4, channels="bgr", **options).fit([photo()], extra=[depth])
    model.save(tmp_path / "m.segem")
    before, after = (
        m.segment(photo()[::-1], extra=depth) for m in (model, segem.load(tmp_path / "m.segem"))
    )
    assert_array_equal(after.proba, before.proba)
    assert_array_equal(after.labels, after.proba.argmax(2) + 1)
    assert len(np.unique(after.labels)) == 4


def test_a_generator_of_many_images_is_fitted_in_bounded_memory():
    def peak(count):
        tracemalloc.start()
        model = ImageSegmenter(2, features="color").fit(slide(seed=n)[0] for n in range(count))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert iou(model.segment(slide(seed=99)[0]).labels == 1, slide(seed=99)[1]) > 0.95
        return size

    peak(1)
    assert peak(28) - peak(4) < 24 * slide()[0].nbytes / 2


@pytest.mark.parametrize(
    ("image", "extra", "message"),
    [
        (flag()[0][..., :2], None, "has 2 bands of 8 bits, but the model is made for 1 band of 16"),
        (stained(0, 0)[0], np.ones((4, 4)), "1 extra channel"),
    ],
)
def test_a_model_refuses_other_bands(image, extra, message):
    model = ImageSegmenter(2).fit([stained(0.3, 0)[0]])
    with pytest.raises(SegemError, match=message):
        model.segment(image, extra=extra)


def test_misuse_of_a_model_is_named():
    with pytest.raises(SegemError, match="call fit first"):
        ImageSegmenter().segment(photo())
    with pytest.raises(SegemError, match="no images"):
        ImageSegmenter().fit([])
    with pytest.raises(SegemError, match="one entry for each of the 2"):
        ImageSegmenter().fit([photo(), photo()], valid=[None])
    with pytest.raises(SegemError, match="unknown setting 'valid'"):
        ImageSegmenter(valid=None)


@pytest.mark.parametrize("smooth", [0, 1])
def test_a_class_may_have_several_colours_and_marks_keep_their_numbers(smooth):
    image, truth = flag()
    marks = np.zeros_like(truth)
    marks[40, 10:30] = marks[40, 105:115] = 4
    marks[40, 70:90] = 2
    marks[5, 5] = 2
    seg = segment_image(image, scribbles=marks, smooth=smooth)
    assert seg.k == 4
    assert_array_equal(seg.labels[marks > 0], marks[marks > 0])
    assert_array_equal(seg.labels, seg.proba.argmax(2) + 1)
    assert_allclose(seg.proba.sum(2), 1, atol=1e-5)
    if smooth:
        assert np.mean(seg.labels == np.where(truth == 2, 2, 4)) > 0.98


def test_one_marked_cell_finds_the_others():
    image, cells = slide(radius=9)
    marks = np.zeros(cells.shape, np.uint8)
    marks[:, 200][~cells[:, 200]] = 1
    marks.flat[np.flatnonzero(cv2.erode(cells.view(np.uint8), np.ones((7, 7))))[:30]] = 2
    assert iou(segment_image(image, scribbles=marks).labels == 2, cells) > 0.95


def test_a_model_learns_from_scribbles_on_some_images(tmp_path):
    scene, grass = landscape((200, 300))
    marks = np.zeros(grass.shape, int)
    marks[10:120, 50], marks[170, 20:280] = 3, 1
    images = [noisy(scene, 3, seed) for seed in range(3)]
    ImageSegmenter().fit(images[:2], scribbles=[marks, None]).save(tmp_path / "m.segem")
    seg = segem.load(tmp_path / "m.segem").segment(images[2][::-1])
    assert np.mean(seg.labels == np.where(grass[::-1], 1, 3)) > 0.99
