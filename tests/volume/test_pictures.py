"""A volume's three views, and its page in a real browser."""

import json
import re

import matplotlib
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import segem
from segem.batch import segment_volumes
from tests.browser import colors_at, expect, in_each_browser, spot, touch

NAME = "<img src=x onerror=alert(1)> $x$ &amp;"


def head():
    """RAS, 60 x 90 x 60 mm in voxels of 2 x 2 x 4, with a bright block at the right, front and top.

    The block reaches past the middle, so each view shows it.
    """
    values = np.random.default_rng(0).normal(100, 3, (30, 45, 15))
    values[12:27, 18:41, 6:13] += 100
    return nib.Nifti1Image(np.float32(values), np.diag([2.0, 2, 4, 1]))


def segmented(image, path):
    image.to_filename(path)
    return segem.segment_volume(path, names=["rest", NAME])


@pytest.fixture(scope="module")
def vol(tmp_path_factory):
    return segmented(head(), tmp_path_factory.mktemp("scan") / "head.nii")


def is_orange(colors):
    return colors[..., 0].astype(int) - colors[..., 2] > 40


def views(picture):
    """Each is coloured, on grey paper."""
    regions = ndimage.label(np.ptp(picture, axis=2) > 0)[0]
    boxes = [box for box in ndimage.find_objects(regions) if regions[box].size > 1000]
    return [picture[box] for box in sorted(boxes, key=lambda box: box[1].start)]


def test_a_scan_stands_upright_at_its_true_aspect_however_it_is_stored(vol, tmp_path):
    shown = views(vol.overlay())
    assert [view.shape[:2] for view in shown] == [(900, 600), (600, 600), (600, 900)]
    places = [np.argwhere(is_orange(view)).mean(0) / view.shape[:2] for view in shown]
    right, front, top = 19.5 / 30, 29.5 / 45, 9.5 / 15
    wanted = [(1 - front, right), (1 - top, right), (1 - top, 1 - front)]
    np.testing.assert_allclose(places, wanted, atol=0.01)
    turned = segmented(head().as_reoriented([[2, -1], [0, -1], [1, 1]]), tmp_path / "turned.nii")
    for one, other in zip(shown, views(turned.overlay()), strict=True):
        assert np.mean(is_orange(one) == is_orange(other)) > 0.995


def test_a_stack_is_shown_as_stored_with_its_objects_outlined(vol):
    stack = segem.segment_volume(np.asarray(head().dataobj).T, k=2, spacing=(4, 2, 2))
    first = views(stack.overlay())[0]
    place = np.argwhere(is_orange(first)).mean(0) / first.shape[:2]
    np.testing.assert_allclose(place, (29.5 / 45, 19.5 / 30), atol=0.01)
    white = [(stack.overlay(objects=x) == 255).all(2).sum() for x in (None, stack.objects(2))]
    assert white[0] == 0 and white[1] > 2000
    with pytest.raises(segem.SegemError, match="own objects"):
        stack.overlay(objects=vol.objects(2))


def test_a_figure_and_a_notebook_show_it(vol):
    matplotlib.use("agg")
    figure = vol.plot()
    figure.canvas.draw()
    assert len(figure.axes) == 6
    assert f"{NAME}: {vol.segments[1].volume:,.0f} mm³" in figure.legends[0].texts[1].get_text()
    matplotlib.pyplot.close(figure)
    assert vol._repr_png_().startswith(b"\x89PNG")


def opened(page, vol, folder, **options):
    page.goto(vol.save(folder, "report", **options)[0].as_uri())
    at(page, "axial: slice 7")


def at(page, words):
    expect(page.locator("#place")).to_contain_text(f"{words} along")


@in_each_browser
def test_the_page_scrolls_through_the_slices_of_each_axis(page, vol, tmp_path):
    opened(page, vol, tmp_path)
    box = page.locator("#stage").bounding_box()
    assert box["width"] / box["height"] == pytest.approx(60 / 90, abs=0.01)
    assert page.locator(".side").all_text_contents() == list("LRAP")
    assert is_orange(colors_at(page, (0.7, 0.3), (0.3, 0.3), (0.7, 0.7))).tolist() == [1, 0, 0]
    page.mouse.move(*spot(page, 0.7, 0.3))
    expect(page.locator("#pointed")).to_have_text(f"2 {NAME}")
    expect(page.locator("#segments")).to_contain_text(f"{NAME}{vol.segments[1].volume:,.0f} mm³")
    page.mouse.wheel(0, 120)
    at(page, "slice 6")
    page.keyboard.press("ArrowDown")
    at(page, "slice 5")
    assert not is_orange(colors_at(page, (0.7, 0.3))).any()
    page.keyboard.press("End")
    at(page, "slice 14")
    page.locator("#slice").fill("9")
    at(page, "slice 9")
    page.get_by_label("sagittal").check()
    at(page, "sagittal: slice 15")
    assert is_orange(colors_at(page, (0.3, 0.3), (0.7, 0.3), (0.3, 0.7))).tolist() == [1, 0, 0]
    page.keyboard.press("1")
    at(page, "axial: slice 9")


def test_outlines_and_tint_switch_off(page, vol, tmp_path):
    def coloured(least, most):
        page.wait_for_function(f"""() => {{
            const {{data}} = stage.getContext("2d").getImageData(0, 0, stage.width, stage.height);
            const reds = data.filter((red, n) => n % 4 == 0 && Math.abs(red - data[n + 2]) > 9);
            const share = 4 * reds.length / data.length;
            return share >= {least} && share <= {most};
        }}""")

    opened(page, vol, tmp_path)
    coloured(1, 1)
    page.get_by_label("Tint").uncheck()
    coloured(0.002, 0.02)
    page.keyboard.press("o")
    coloured(0, 0)


def test_a_finger_drags_through_the_slices(phone, vol, tmp_path):
    opened(phone, vol, tmp_path, objects=vol.objects(2))
    assert phone.evaluate("document.documentElement.scrollWidth") <= 390
    touch(phone, [(0.5, 0.8), (0.5, 0.5), (0.5, 0.2)])
    at(phone, "slice 14")


def test_a_page_holds_a_bounded_share_of_a_large_volume(tmp_path, monkeypatch):
    monkeypatch.setattr("segem.viz._volumes._PAGE_VOXELS", 4000)
    monkeypatch.setattr("segem.viz._volumes._PAGE_SIDE", 20)
    for name in "ab":
        head().to_filename(tmp_path / f"{name}.nii")
    outcomes = segment_volumes(tmp_path, tmp_path / "out", k=2, save="report", jobs=1)
    page = outcomes[0].files[0].read_text("utf-8")
    assert not re.search(r'(src|href)="(?!data:|index\.html)', page)
    for stack in json.loads(re.search('application/json">(.*)</script>', page)[1])["stacks"]:
        assert 3000 < len(stack["photos"]) * stack["rows"] * stack["columns"] <= 4000
        assert stack["places"][0] <= 1 and stack["places"][-1] >= 14
    assert "2 volumes" in (tmp_path / "out" / "index.html").read_text("utf-8")
