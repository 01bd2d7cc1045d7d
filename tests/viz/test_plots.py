import io
from dataclasses import replace

import av
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from scipy.cluster.hierarchy import dendrogram

import segem
from segem import GaussianMixture, SegemError, viz
from tests.pictures import flag, photo

matplotlib.use("agg")
X = np.random.default_rng(0).normal([[0, 0, 0], [9, 5, -7]] * 150) @ np.triu(np.ones((3, 3)))


@pytest.fixture
def ax():
    yield Figure().subplots()
    pyplot.close("all")


@pytest.fixture(scope="module")
def seg():
    return segem.segment_image(flag()[0], k=3)


@pytest.mark.parametrize("family", ["full", "tied", "diag", "spherical"])
def test_ellipses_lie_two_deviations_out(ax, family):
    mixture = GaussianMixture(2, covariance_type=family).fit(X)
    assert viz.plot_mixture(mixture, X, columns=(2, 0), ax=ax) is ax
    full = {
        "full": lambda c: c,
        "tied": lambda c: [c, c],
        "diag": lambda c: map(np.diag, c),
        "spherical": lambda c: c[:, None, None] * np.eye(3),
    }[family](mixture.covariances_)
    circle = np.column_stack([np.cos(np.arange(7)), np.sin(np.arange(7))])
    for patch, mean, covariance in zip(ax.patches, mixture.means_, full, strict=True):
        rim = patch.get_patch_transform().transform(circle) - mean[[2, 0]]
        precision = np.linalg.inv(covariance[np.ix_([2, 0], [2, 0])])
        np.testing.assert_allclose(np.sum(rim @ precision * rim, 1), 4)
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), X[:, [2, 0]])


def test_one_dimension_is_drawn_as_a_density(ax):
    mixture = GaussianMixture(2).fit(X[:, :1])
    x, density = viz.plot_mixture(mixture, X[:, :1], ax=ax).lines[-1].get_data()
    np.testing.assert_allclose(np.log(density), mixture.score_samples(x[:, None]), atol=1e-6)


def test_history_marks_each_trim(ax):
    mixture = GaussianMixture(8, trim=0.2).fit(X)
    curve, trims = viz.plot_history(mixture, ax=ax).lines
    np.testing.assert_array_equal(curve.get_ydata(), mixture.history_)
    assert len(trims.get_xdata()) == 8 - mixture.n_components_ > 0


def test_bic_marks_the_choice(ax):
    curve, choice = viz.plot_bic(GaussianMixture("auto", max_components=4).fit(X)).lines
    assert list(curve.get_xdata()) == [1, 2, 3, 4]
    assert choice.get_xydata().tolist() == [[2, min(curve.get_ydata())]]


def test_channels_each_have_a_panel(ax):
    features = np.dstack([np.eye(6), np.zeros((6, 6)), np.full((6, 6), np.nan)])
    parts = viz.plot_channels(features, "Lab", ax=ax).child_axes
    assert [part.get_title("left") for part in parts] == ["L", "a", "b"]
    np.testing.assert_array_equal(parts[0].images[0].get_array(), np.eye(6))


def test_flow_has_hue_for_direction_and_white_for_rest(ax):
    flow = np.array([[[2, 0], [-2, 0], [1, 0], [0, 0], [np.nan, 0]]])
    colors = viz.plot_flow(flow, max_speed=2, ax=ax).images[0].get_array()[0]
    assert list(map(to_hex, colors)) == ["#ff0000", "#00ffff", "#ff8080", "#ffffff", "#000000"]


def test_layers_have_their_own_arrows_and_mosaics(ax, seg, tmp_path):
    motion = np.array([[[1, 0, n], [0, 1, -n]] for n in (1, 2, 3)], float)
    mosaic = np.full((5, 7, 4), 200, np.uint8)
    Image.fromarray(mosaic).save(tmp_path / "layer.png")
    mosaics = [mosaic, mosaic, tmp_path / "layer.png"]
    frame, *parts = viz.plot_layers(replace(seg, motion=motion), mosaics, ax=ax).child_axes
    arrows = frame.collections[0]
    np.testing.assert_array_equal([arrows.U, -arrows.V], [flag()[1][arrows.Y, arrows.X]] * 2)
    np.testing.assert_array_equal([part.images[0].get_array() for part in parts], [mosaic] * 3)


@pytest.mark.parametrize("leaves", [3, 12, 1000])
def test_dendrogram_is_scipys(ax, leaves):
    seg = segem.segment_image(photo()[::2, ::2], k=4, method="hierarchical")
    lines, dots = viz.plot_dendrogram(seg, leaves=leaves, ax=ax).collections
    theirs = dendrogram(seg.hierarchy.linkage, leaves, "lastp", no_plot=True)
    expected = np.dstack([(np.array(theirs["icoord"]) - 5) / 10, theirs["dcoord"]])
    assert sorted(np.array(lines.get_segments()).tolist()) == sorted(expected.tolist())
    if leaves >= seg.k:
        assert set(map(to_hex, dots.get_facecolors())) == {s.color for s in seg.segments}


def test_the_figure_shows_each_view_and_each_map(ax):
    seg = segem.segment_image(flag((384, 512))[0], k=3)
    axes = seg.plot().axes
    assert [ax.get_title("left") for ax in axes[4:]] == ["1 · 50%", "2 · 33%", "3 · 17%"]
    image, overlay, means, doubt, *maps = (ax.images[0].get_array() for ax in axes)
    np.testing.assert_array_equal([image, overlay], [seg.image, seg.overlay()])
    np.testing.assert_allclose(means[0, [0, 300, -1]], flag(noise=0)[0][0, [0, 70, -1]], atol=1)
    np.testing.assert_array_equal(doubt, 1 - seg.proba.max(2))
    np.testing.assert_array_equal(np.dstack(maps), seg.proba)


def test_a_large_image_is_sampled_without_its_whole_maps(ax):
    seg = segem.segment_image(flag((240, 2560))[0], k=3)
    maps = np.dstack([ax.images[0].get_array() for ax in seg.plot().axes[4:]])
    assert "proba" not in vars(seg)
    np.testing.assert_allclose(maps, seg.proba[2::5, 2::5], atol=1e-5)


def test_jupyter_shows_the_image_beside_its_overlay(seg):
    picture = np.array(Image.open(io.BytesIO(seg._repr_png_())))
    np.testing.assert_array_equal(picture[::3, :360:3], seg.image)
    np.testing.assert_array_equal(picture[0, -1], seg.overlay()[0, -1])


def test_animating_a_fit_does_not_change_it(tmp_path):
    def mixture():
        return GaussianMixture(4, trim=0.3, tol=0, max_iter=4, accelerate=False)

    animated = viz.animate_fit(mixture(), X, tmp_path / "fit.gif")
    np.testing.assert_array_equal(animated.means_, mixture().fit(X).means_)
    with Image.open(tmp_path / "fit.gif") as movie:
        assert movie.n_frames == 3 + 4  # the data, k-means and the start


def test_an_animation_does_not_open_with_its_end(tmp_path):
    """k-means all but solves these blobs, so that EM's own steps hardly show."""
    viz.animate_fit(GaussianMixture(3), X, tmp_path / "fit.gif")
    with Image.open(tmp_path / "fit.gif") as movie:
        first, second, *_, last = (
            np.array(frame.convert("RGB"), int)[50:] for frame in ImageSequence.Iterator(movie)
        )
    assert np.ptp(first, axis=2).max() < 30 < np.ptp(last, axis=2).max()  # no colours yet
    assert np.mean(second.min(2) < 250) > 2 * np.mean(last.min(2) < 250)  # broad components


def test_an_animation_ends_by_counting_the_labels_in_use(tmp_path):
    image, truth = flag()
    for name, marks in {"plain": truth, "coded": 10 * truth}.items():
        viz.animate_segmentation(
            replace(segem.segment_image(image, scribbles=marks), _stages=()),
            tmp_path / f"{name}.gif",
        )
    with Image.open(tmp_path / "plain.gif") as plain, Image.open(tmp_path / "coded.gif") as coded:
        plain.seek(1), coded.seek(1)
        captions = [np.asarray(movie.convert("L"), int)[-30:] for movie in (plain, coded)]
    assert np.ptp(captions[0]) > 150 and np.abs(captions[0] - captions[1]).max() < 60


def test_an_mp4_holds_every_step(seg, tmp_path):
    viz.animate_segmentation(replace(seg, _stages=()), tmp_path / "fit.mp4")
    with av.open(tmp_path / "fit.mp4") as movie:
        first, *_, last = (frame.to_ndarray(format="rgb24") for frame in movie.decode(video=0))
    for frame, expected in ((first, seg.image), (last, seg.overlay())):
        assert np.abs(frame[:360:4, ::4] - expected.astype(int)).mean() < 6


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda seg, gm: viz.plot_mixture(GaussianMixture(2)), "call fit"),
        (lambda seg, gm: viz.plot_mixture(seg), "GaussianMixture"),
        (lambda seg, gm: viz.plot_mixture(gm, X[:, :2]), "3 features"),
        (lambda seg, gm: viz.plot_mixture(gm, columns=(0, 3)), "from 0 to 2"),
        (lambda seg, gm: viz.plot_history(gm, ax=Figure()), "Axes"),
        (lambda seg, gm: viz.plot_bic(gm), "auto"),
        (lambda seg, gm: viz.plot_channels("photo.jpg"), "array of numbers"),
        (lambda seg, gm: viz.plot_channels(seg.image, ["one"]), "each of the 3"),
        (lambda seg, gm: viz.plot_flow(seg.image), "H, W, 2"),
        (lambda seg, gm: viz.plot_layers(seg), "motion_layers"),
        (lambda seg, gm: viz.plot_dendrogram(seg), "hierarchical"),
        (lambda seg, gm: viz.animate_fit(gm, X, "fit.avi"), ".gif or .mp4"),
        (lambda seg, gm: viz.animate_segmentation(gm, "fit.gif"), "Segmentation"),
    ],
)
def test_bad_input_says_what_to_change(seg, call, advice):
    with pytest.raises(SegemError, match=advice):
        call(seg, GaussianMixture(2).fit(X))


def test_only_plots_load_matplotlib(python, tmp_path):
    code = f"""
import sys, numpy, segem.viz
seg = segem.segment_image(numpy.eye(40), k=2)
seg.save({str(tmp_path)!r}, "labels,overlay,cutouts,animation,report")
print("matplotlib" in sys.modules)"""
    assert python(code).stdout.strip() == "False"
