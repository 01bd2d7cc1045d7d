"""The page to paint on, in a real browser."""

from pathlib import Path

import numpy as np
from scipy.ndimage import binary_erosion

from tests.browser import colors_at, drag, expect, in_each_browser, spot, touch
from tests.paint.client import painting, stroke
from tests.pictures import flag, save, slide

BANDS = (0.25, 0.9), (0.67, 0.9), (0.92, 0.9)  # a place within each of the flag's, below any mark
LEFT, MIDDLE, RIGHT = ([(x, 0.2), (x, 0.6)] for x, _ in BANDS)
NAME = '<img src=x onerror=alert(1)>, "é"'


def opened(page, client):
    page.goto(client.address)
    answered(page)


def answered(page):
    page.wait_for_selector('body.ready[aria-busy="false"]', timeout=120_000)


def shares(page):
    answered(page)
    return page.locator("#classes output").all_text_contents()


def labels_on_screen(page, *places):
    page.fill("#opacity", "100")
    answered(page)
    palette = page.evaluate("fetch('project').then(reply => reply.json())")["colors"]
    return [palette.index(f"#{bytes(color).hex()}") for color in colors_at(page, *places).tolist()]


def kinds(page, client):
    answered(page)
    return [mark["kind"] for mark in client.marks()]


@in_each_browser
def test_a_mouse_paints_names_erases_undoes_and_saves(page, on_flag):
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))
    opened(page, on_flag)
    expect(page.locator("#message")).to_contain_text("Paint a stroke")
    drag(page, *MIDDLE)
    expect(page.locator("#message")).to_contain_text("another class")
    page.get_by_label("Paint class 1").click()
    drag(page, *LEFT)
    page.click("#add-class")
    page.keyboard.type(NAME)
    drag(page, *RIGHT)
    assert shares(page) == ["50%", "33%", "17%"]
    assert labels_on_screen(page, *BANDS) == [1, 2, 3]
    expect(page.locator("#readout .likeliest")).to_have_text(f"{NAME}: 100%")

    page.click('[data-tool="eraser"]')
    page.fill("#brush-size", "1")
    drag(page, *RIGHT)
    assert shares(page)[2] == ""
    for button, share in (("#undo", "17%"), ("#redo", ""), ("#undo", "17%")):
        page.click(button)
        assert shares(page)[2] == share

    page.click("#save")
    expect(page.locator("#saved-title")).to_have_text("Saved 1 image")
    expect(page.locator("#saved code").first).to_contain_text("<img src=x onerror=alert(1)>")
    assert Path("out/flag.labels.png").exists()
    assert all(url.startswith(on_flag.address) for url in fetched)


def test_clicks_and_a_box_point_at_an_object(page, on_flag):
    opened(page, on_flag)
    page.click('[data-tool="box"]')
    page.mouse.click(*spot(page, 0.5, 0.5))
    expect(page.locator("#message")).to_contain_text("box is empty")
    drag(page, (0.87, 1.01), (0.46, -0.01))
    page.click('[data-tool="inside"]')
    page.mouse.click(*spot(page, *MIDDLE[0]))
    page.mouse.click(*spot(page, *LEFT[0]), button="right")
    page.mouse.click(*spot(page, 0.5, -0.05))
    assert kinds(page, on_flag) == ["box", "inside", "outside"]
    assert on_flag.marks()[0]["points"] == [[55, 0], [105, 90]]
    assert labels_on_screen(page, *BANDS) == [1, 2, 1]
    page.click('[data-tool="eraser"]')
    drag(page, (0.1, 0.2), (0.55, 0.2))
    assert kinds(page, on_flag) == ["inside"]


def test_the_keyboard_alone_paints_and_reads(page, on_flag):
    opened(page, on_flag)
    page.focus('[data-tool="pan"]')
    page.keyboard.press("Tab")
    for label, arrow, steps in (("2", "ArrowRight", 3), ("1", "ArrowLeft", 6)):
        for key in (label, *[f"Shift+{arrow}"] * steps):
            page.keyboard.press(key)
        page.keyboard.down("Enter")
        page.keyboard.press("Shift+ArrowDown")
        page.keyboard.up("Enter")
    assert labels_on_screen(page, *BANDS[:2]) == [1, 2]
    x, y = on_flag.marks()[1]["points"][-1]
    expect(page.locator("#readout")).to_contain_text(f"{x}, {y} background: 100%")
    page.keyboard.press("Control+z")
    assert kinds(page, on_flag) == ["stroke"]


def test_a_finger_paints_and_two_zoom_without_a_mark(phone, on_flag):
    opened(phone, on_flag)
    touch(phone, MIDDLE)
    phone.get_by_label("Paint class 1").tap()
    width = phone.locator("#stage").bounding_box()["width"]
    touch(phone, [(0.3, 0.5), (0.2, 0.5)], [(0.5, 0.5), (0.6, 0.5)])
    expect(phone.locator("#zoom-fit")).to_have_text(f"{200 * width / 120:.0f}%")
    touch(phone, [(0.3, 0.4), (0.3, 0.6)])
    assert kinds(phone, on_flag) == ["stroke"] * 2
    np.testing.assert_allclose(on_flag.marks()[1]["points"], [[36, 36], [36, 54]], atol=1)
    for selector in ("#save", "#redo", "#readout .likeliest", "#classes"):
        expect(phone.locator(selector)).to_be_in_viewport(ratio=1)


def test_a_late_reply_is_never_shown_and_holds_up_no_mark(page, on_flag):
    on_flag.mark(stroke(1, (30, 20), (30, 50)))
    opened(page, on_flag)
    held = []
    page.route("**/labels?*", lambda route: held.append((route, route.fetch())))

    def wait_for(condition):
        for _ in range(3000):
            if condition():
                return
            page.wait_for_timeout(20)
        raise TimeoutError

    drag(page, *MIDDLE)
    wait_for(lambda: held)
    page.click("#undo")
    drag(page, *RIGHT)
    page.keyboard.press("1")
    drag(page, *MIDDLE)
    wait_for(lambda: len(on_flag.marks()) == 3)
    held[0][0].fulfill(response=held[0][1])
    wait_for(lambda: len(held) == 2)
    expect(page.locator("#overlay")).to_be_hidden()
    held[1][0].fulfill(response=held[1][1])
    assert labels_on_screen(page, *BANDS) == [1, 1, 2]


def test_a_mark_that_cannot_be_stored_is_kept_until_it_can(page, on_flag):
    opened(page, on_flag)
    (obstacle := Path("out/flag.png.paint/strokes")).touch()
    drag(page, *MIDDLE)
    expect(page.locator("#message")).to_contain_text("not kept yet: out/flag.png.paint/strokes")
    page.click("#add-class")
    drag(page, *LEFT)
    obstacle.unlink()
    page.wait_for_selector("#overlay")
    assert [mark["label"] for mark in on_flag.marks()] == [2, 3]


def test_a_waiting_stroke_and_undo_outlast_a_restart_with_more_images(page):
    save("in/b.png")
    with painting("in") as client:
        opened(page, client)
        drag(page, *MIDDLE)
        page.click("#clear")
        assert kinds(page, client) == []
    drag(page, *LEFT)
    expect(page.locator("#message")).to_contain_text("not kept yet")
    save("in/a.png", flag()[0][::-1, ::-1])
    with painting("in") as client:
        expect(page.locator("#images option:checked")).to_have_text("2/2 · b.png ✓")
        answered(page)
        assert [mark["points"][0][0] < 60 for mark in client.marks(1)] == [True]
        for _ in range(2):
            page.click("#undo")
        answered(page)
        assert [mark["points"][0][0] < 60 for mark in client.marks(1)] == [False]
        assert client.marks(0) == []


def test_a_change_elsewhere_is_shown_before_it_is_saved_and_loses_no_stroke(page, on_flag):
    on_flag.mark(first := stroke(1, (30, 20), (30, 50)))
    opened(page, on_flag)
    page.route("**/state", lambda route: route.abort())  # so that it learns nothing by itself
    on_flag.mark(first, stroke(3, (110, 20), (110, 50)))
    drag(page, *MIDDLE)
    answered(page)
    assert [mark["label"] for mark in on_flag.marks()] == [1, 3, 2]
    page.click("#save")
    expect(page.locator("#saved-title")).to_have_text("Not saved")
    assert not Path("out/flag.labels.png").exists()
    page.unroute("**/state")
    page.click("#close")
    expect(page.locator("#classes output")).to_have_text(["50%", "33%", "17%"])
    page.click("#save")
    expect(page.locator("#saved-title")).to_have_text("Saved 1 image")


def test_a_class_is_chosen_by_its_name_renamed_and_removed(page, on_flag):
    on_flag.choose(["a", "b", "c", "d"])
    on_flag.mark(*(stroke(n, (x, 20), (x, 50)) for n, x in ((1, 30), (3, 80), (4, 110))))
    opened(page, on_flag)
    page.get_by_label("Name of class 4").click(force=True)
    page.keyboard.press("e")
    expect(page.get_by_role("button", name="Erase")).to_have_attribute("aria-pressed", "true")
    page.get_by_label("Rename class 4").click()
    page.keyboard.type("e3\n")
    page.keyboard.press("3")
    page.once("dialog", lambda dialog: dialog.accept())
    with page.expect_response("**/labels?*"):
        page.get_by_label("Remove class 3").click()
    expect(page.locator("#classes output")).to_have_count(3)
    assert on_flag.names() == ["a", "b", None, "e3"]
    assert [mark["label"] for mark in on_flag.marks()] == [1, 4]
    page.click("#undo")
    assert shares(page) == ["50%", "", "33%", "17%"]


def test_a_folder_is_stepped_through_and_is_there_after_a_restart(page):
    save("in/a.png")
    Path("in/b <i>.png").write_text("not a picture")
    save("in/c.png", flag()[0][:, ::-1])
    with painting("in") as client:
        opened(page, client)
        drag(page, *MIDDLE)
        page.click("#next")
        expect(page.locator("#message")).to_contain_text("b <i>.png: not an image")
        page.keyboard.press("PageDown")
        expect(page.locator("#size")).to_have_text("120 \N{MULTIPLICATION SIGN} 90")
        page.keyboard.press("1")
        drag(page, *RIGHT)
        page.select_option("#scale", "pixels")
        answered(page)
    with painting("in") as client:
        opened(page, client)
        ticks = [text.endswith("✓") for text in page.locator("#images option").all_text_contents()]
        assert ticks == [True, False, True] and page.input_value("#scale") == "pixels"
        assert labels_on_screen(page, *BANDS[:2]) == [1, 2]
        page.click("#undo")
        assert kinds(page, client) == []


def test_uncertainty_is_bright_where_the_classes_meet(page):
    ramp = np.tile(np.linspace(40, 160, 120).astype(np.uint8), (90, 1))
    with painting(save("ramp.png", ramp)) as client:
        client.choose(by="pixels")
        client.mark(stroke(1, (20, 10), (50, 10)), stroke(2, (70, 10), (100, 10)))
        opened(page, client)
        page.fill("#opacity", "100")
        page.keyboard.press("u")
        page.mouse.move(*spot(page, 0.1, 0.5))
        page.wait_for_selector("#readout .likeliest")
        border = (client.labels()[80] == 1).mean()
        sure, unsure = colors_at(page, (0.05, 0.9), (border, 0.9)).sum(1)
        page.keyboard.press("v")
        np.testing.assert_allclose(colors_at(page, (0.5, 0.9)), 100, atol=2)
    assert sure < 60 and unsure > 250


def test_a_large_image_is_seen_in_full_when_zoomed_in(page):
    image, cells = slide((300, 2100), count=300)
    inner = np.argwhere(binary_erosion(cells, iterations=3))
    y, x = inner[np.abs(inner - (150, 1050)).sum(1).argmin()].tolist()
    with painting(save("slide.png", image)) as client:
        client.choose(by="pixels")
        client.mark(
            stroke(1, np.argwhere(~cells)[0].tolist()[::-1], size=3), stroke(2, (x, y), size=3)
        )
        opened(page, client)
        assert page.evaluate("overlay.width") == 1050
        page.mouse.move(*spot(page, x / 2100, y / 300))
        with page.expect_response("**/labels?*"):
            page.mouse.wheel(0, -2000)
        page.wait_for_selector("#detail")
        answered(page)
        page.fill("#opacity", "0")
        xs = np.r_[x - 9 : x - 2, x + 3 : x + 10]
        places = [((column + 0.5) / 2100, (y + 0.5) / 300) for column in xs]
        np.testing.assert_array_equal(colors_at(page, *places), image[y, xs])
        expected = client.labels(query=f"x={x - 9}&y={y}&width=19&height=1")[0, xs - xs[0]]
        assert labels_on_screen(page, *places) == expected.tolist() and len(set(expected)) == 2
