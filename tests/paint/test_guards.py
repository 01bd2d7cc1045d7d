"""What the server refuses, and what a user is told of bad input."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

from segem.errors import FileError
from tests.paint.client import painting, pointed, stroke
from tests.pictures import files_under, save

GOOD = [stroke(1, (10, 10), (10, 80)), stroke(2, (80, 10))]


def test_it_listens_on_loopback_with_a_token_for_each_input(on_flag):
    assert on_flag.server.socket.getsockname()[0] == "127.0.0.1"
    with painting(save("other.png")) as other:
        assert other.server.token != on_flag.server.token
        assert on_flag.ask(f"/{other.server.token}/project").status == 403


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_the_address_outlasts_a_restart_while_it_is_a_secret():
    def address():
        with painting("flag.png") as client:
            return client.server.port, client.server.token

    save("flag.png")
    first, file = address(), Path("out/flag.png.paint/.address")
    assert address() == first and file.stat().st_mode & 0o077 == 0
    file.chmod(0o644)
    second = address()
    assert second[1] != first[1]
    with socket.create_server(("127.0.0.1", second[0])):
        assert not set(address()) & set(second)


def test_only_its_own_page_is_answered(on_flag):
    port, token = on_flag.server.server_address[1], on_flag.server.token
    change, before = {"value": GOOD, "revision": 0}, files_under("out")
    for path, headers in [
        ("/images/0/marks", {}),
        (f"/{token[:-1]}/images/0/marks", {}),
        (f"/{token}x/images/0/marks", {}),
        ("images/0/marks", {"Host": f"example.invalid:{port}"}),
        ("images/0/marks", {"Host": f"127.0.0.1.example.invalid:{port}"}),
        ("images/0/marks", {"Origin": "http://example.invalid"}),
        ("images/0/marks", {"Origin": f"http://127.0.0.1:{port + 1}"}),
        ("images/0/marks", {"Origin": "null"}),
    ]:
        for reply in (on_flag.ask(path, **headers), on_flag.ask(path, "PUT", change, **headers)):
            assert reply.status == 403 and token.encode() not in reply.body
    assert files_under("out") == before
    own = {"Host": f"localhost:{port}", "Origin": f"http://localhost:{port}"}
    assert on_flag.ask("images/0/marks", "PUT", change, **own).status == 200


def test_only_the_given_images_are_served(on_flag):
    neighbour = save("neighbour.png").absolute()
    for path in (
        *("images/1/photo", "images/-1/photo", "images/neighbour.png/photo", "neighbour.png"),
        f"images/{'9' * 5000}/photo",
        *("../_api.py", "viewer/../_pages.py", "%2e%2e/_api.py", f"viewer/{neighbour}"),
    ):
        assert on_flag.ask(path).status == 404, path
    assert on_flag.ask("images/0/photo").body.startswith(b"\x89PNG")
    assert on_flag.ask("images/0/photo?x=100&width=21").status == 400


def test_bad_marks_are_refused_and_the_good_ones_stay(on_flag):
    on_flag.mark(*GOOD)
    before = files_under("out")
    for mark, message in [
        (pointed("inside", (120, 5)), "(x=120, y=5) is not in the image"),
        (pointed("box", (5, 5), (5, 60)), "is empty"),
        (pointed("box", (5, 5)), "malformed"),
        (pointed("lasso", (5, 5)), "lasso"),
        (stroke(21, (5, 5)), "label"),
        (stroke(1, (5, 2**40)), "malformed"),
        (stroke(1, (5, 5), size=0), "size"),
        ("a stroke", "must be an object"),
    ]:
        reply = on_flag.try_marks([*GOOD, mark])
        assert reply.status == 400 and message in reply.body.decode()
    assert on_flag.ask("images/0/marks", "PUT", b"{").status == 400
    for names in (["a", "a"], ["a", ""], ["a"], ["a", "b\n"], ["a", "\x1b[2J"], ["a", 2]):
        assert on_flag.choose(names).status == 400
    assert on_flag.marks() == GOOD and files_under("out") == before


def test_a_late_change_cannot_undo_a_newer_one(on_flag):
    on_flag.mark(*GOOD)
    late = on_flag.ask("images/0/marks", "PUT", {"value": GOOD[:1], "revision": 0})
    assert late.status == 409 and on_flag.marks() == GOOD


def test_marks_that_cannot_be_read_are_not_painted_over():
    with painting(save("flag.png")) as client:
        client.mark(*GOOD)
    strokes = Path("out/flag.png.paint/strokes/flag.png.json")
    strokes.write_text(strokes.read_text()[:-9])
    before = strokes.read_bytes()
    with painting("flag.png") as client:
        reply = client.ask("images/0/marks", "PUT", {"value": [], "revision": 0})
    assert reply.status == 400 and str(strokes) in reply.body.decode()
    assert strokes.read_bytes() == before


def test_two_inputs_of_one_name_keep_their_marks_apart():
    with painting(save("a/flag.png")) as first, painting(save("b/flag.png")) as second:
        first.mark(*GOOD)
        second.mark(GOOD[0])
        with pytest.raises(FileError, match="another `segem paint`"), painting("a/flag.png"):
            pass
    with painting("b/flag.png") as second, painting("a/flag.png") as first:
        assert (first.marks(), second.marks()) == (GOOD, GOOD[:1])


def test_the_command_says_why_it_cannot_start(segem_command):
    save("in/flag.png")
    Path("empty").mkdir()
    Path("text.png").write_text("not a picture")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for arguments, message in [
            (["in", "--port", port], f"port {port}: it is in use"),
            (["missing.png"], "missing.png: there is no such file"),
            (["empty"], "empty: no images"),
            (["text.png"], "text.png: not an image"),
            (["in", "-o", "in"], "choose another folder"),
        ]:
            run = segem_command("paint", *arguments, "--no-browser")
            assert (run.code, run.out) == (1, "") and message in run.err, run.err
    assert not Path("segments").exists()


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_the_command_prints_its_address_first_and_stops_on_ctrl_c():
    command = [sys.executable, "-m", "segem", "paint", save("flag.png"), "--no-browser"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}

    def heed_ctrl_c():  # a background job inherits that it is ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, preexec_fn=heed_ctrl_c, **pipes) as process:
        try:
            with build_opener(ProxyHandler({})).open(process.stdout.readline().strip()) as reply:
                assert b"<title>segem paint" in reply.read()
        finally:
            process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[0]
    assert process.returncode == 0
