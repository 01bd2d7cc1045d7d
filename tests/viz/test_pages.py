"""The report and the index, in a real browser."""

import base64
import io

import numpy as np
import pytest
from PIL import Image

import segem
from tests.pictures import flag, photo, save
from tests.viz.browser import chromium

NAME = '<img src=x onerror=alert(1)> $name &amp; "50%" #é.png'


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as page:
        yield page


def opened(page, seg, folder):
    page.open(seg.save(folder, "report")[0])
    page.wait_for(".ready")


def texts(page, selector):
    return page.value(f"[...document.querySelectorAll('{selector}')].map((e) => e.textContent)")


def bands_on_screen(page):
    """The colour within each of the flag's bands."""
    box = page.value("document.querySelector('#stage').getBoundingClientRect().toJSON()")
    clip = {"x": box["x"], "y": box["y"] + 50, "width": box["width"], "height": 8, "scale": 1}
    shot = base64.b64decode(page.call("Page.captureScreenshot", clip=clip)["data"])
    row = np.array(Image.open(io.BytesIO(shot)).convert("RGB"), int)[0]
    return row[(len(row) * np.array([0.25, 0.67, 0.92])).astype(int)]


def test_hovering_shows_a_pixels_probabilities(page, tmp_path):
    valid = np.ones(photo().shape[:2], bool)
    valid[:20] = False
    seg = segem.segment_image(photo(), k=4, valid=valid)
    opened(page, seg, tmp_path)
    doubt = np.where(valid, seg.proba.max(2), 1)
    for y, x in (np.unravel_index(doubt.argmin(), doubt.shape), (150, 40)):
        page.point("#stage", (x + 0.5) / 300, (y + 0.5) / 200)
        assert texts(page, "#place") == [f"Probability at {x}, {y}"]
        shown = [int(text.removesuffix("%")) for text in texts(page, "output")]
        np.testing.assert_allclose(shown, 100 * seg.proba[y, x], atol=0.51)
    page.point("#stage", 0.5, 0.02)
    assert texts(page, "#place")[0].startswith("Void") and not any(texts(page, "output"))


def test_clicks_isolate_and_the_slider_blends(page, tmp_path):
    seg = segem.segment_image(flag(noise=0)[0], k=3)
    image, overlay = (picture[10, [30, 80, 110]] for picture in (seg.image, seg.overlay()))
    opened(page, seg, tmp_path)
    np.testing.assert_allclose(bands_on_screen(page), overlay, atol=4)

    for label, target in ((2, ("#stage", 0.67)), (3, ('[data-label="3"]',))):
        page.point(*target, click=True)
        unchanged = np.abs(bands_on_screen(page) - overlay).max(1) < 12
        assert unchanged.tolist() == [n == label for n in (1, 2, 3)]
    page.point("#stage", 0.92, click=True)

    for place, expected in ((0.5, image / 2 + overlay / 2), (0.01, image)):
        page.point("#blend", place, click=True)
        np.testing.assert_allclose(bands_on_screen(page), expected, atol=5)
    assert not page.seen("Runtime.exceptionThrown")


def test_names_stay_text_and_nothing_is_fetched(page, tmp_path):
    save(tmp_path / "in" / "sub" / NAME)
    (broken := tmp_path / "in" / NAME).write_text("not a picture")
    segem.segment_files(tmp_path / "in", tmp_path / "out", save="report", k=3, jobs=1)

    def fetched():
        urls = [event["request"]["url"] for event in page.seen("Network.requestWillBeSent")]
        return [url for url in urls if not url.startswith("data:")]

    page.open(index := tmp_path / "out" / "index.html")
    assert texts(page, "b") == [str(broken), f"sub/{NAME}"]
    assert "not an image" in texts(page, "li span")[0]
    assert page.value("[...document.images].map((image) => image.naturalWidth)") == [240]
    assert fetched() == [index.as_uri()]

    page.open(report := tmp_path / "out" / "sub" / NAME.replace(".png", ".html"))
    assert texts(page, "h1, title") == [NAME, NAME]
    assert len(fetched()) == 1
    page.open(index)
    assert page.value("document.links[0].href") == report.as_uri()
