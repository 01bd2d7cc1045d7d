"""Finding, fetching and checking the weights. Downloads come from a server of the test's own."""

import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import check_dino
import numpy as np
import pytest

import segem
from segem._regions._cost import MergeCost
from segem.features._deep import _files, _network
from tests.pictures import flag, save


@pytest.mark.parametrize("name", check_dino.MODELS)
def test_the_features_are_the_publishers(name, pretrained):
    network = pretrained(name)
    patches, expected = network(check_dino.picture()), json.loads(check_dino.RECORD.read_bytes())
    assert check_dino.few_of(patches.whole, patches.layers) == pytest.approx(
        expected[name], abs=3e-3
    )
    assert MergeCost.learnt_for(network.weights)


def test_without_deep_none_of_its_libraries_is_loaded(python):
    code = (
        "import sys, numpy, segem; segem.segment_image(numpy.eye(40), by='regions');"
        f"print([name for name in {_files._LIBRARIES} if name in sys.modules])"
    )
    assert python(code).stdout == "[]\n"


def test_without_the_extra_the_error_gives_the_install_line(segem_command, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    run = segem_command("image", "--deep", save("a.png"), save("b.png"))
    assert run.code and run.err.count("\n") == 1
    assert 'pip install ".[deep]"' in run.err


def cut_off(folder):
    file = folder / "model.safetensors"
    file.write_bytes(file.read_bytes()[:-100])


@pytest.mark.parametrize(
    ("options", "harm", "message"),
    [
        ({}, cut_off, "model.safetensors: is cut off or damaged"),
        ({}, lambda folder: (folder / "model.safetensors").write_bytes(b""), "cut off"),
        ({}, lambda folder: (folder / "model.safetensors").unlink(), "has no model.safetensors"),
        ({}, lambda folder: folder.rename(folder.with_name("gone")), "is not a folder"),
        ({}, lambda folder: (folder / "config.json").write_text("[1"), "not a DINOv2"),
        ({"model_type": "resnet"}, None, "model_type is 'resnet'"),
        ({"use_swiglu_ffn": True}, None, "do not use GELU"),
        ({"patch_size": 0}, None, "not a DINOv2"),
        ({"hidden_size": 32}, None, r"has the shape \(1, 1, 16\), and not \(1, 1, 32\)"),
        ({"num_hidden_layers": 3}, None, "it lacks encoder.layer.2"),
        ({"change": lambda all: {n: t * np.nan for n, t in all.items()}}, None, "not finite"),
    ],
)
def test_bad_weights_are_refused_with_the_cause(options, harm, message, tiny):
    folder = tiny(**options)
    if harm:
        harm(folder)
    with pytest.raises(segem.errors.FileError, match=message):
        segem.features.dino(flag()[0], deep=folder)


def test_halves_under_a_head_load_and_no_code_is_run(tiny):
    def as_fine_tuned(tensors):
        return {f"dinov2.{name}": tensor.astype(np.float16) for name, tensor in tensors.items()}

    other = tiny("tuned", change=as_fine_tuned, auto_map={"AutoModel": "own.Model"})
    (other / "own.py").write_text("raise SystemExit('it was run')")
    plain, tuned = (segem.features.dino(flag()[0], deep=folder) for folder in (tiny(), other))
    assert tuned == pytest.approx(plain, abs=0.01)


def test_the_graph_is_built_once_and_again_if_damaged(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(_network, "cache_folder", lambda: tmp_path / "cache")
    first = segem.features.dino(flag()[0], deep=tiny("a"))
    [graph] = (tmp_path / "cache").iterdir()
    whole = graph.read_bytes()
    graph.write_bytes(whole[:200])
    assert np.array_equal(segem.features.dino(flag()[0], deep=tiny("b")), first)
    assert graph.read_bytes() == whole
    monkeypatch.delattr(_network, "serialised_graph")
    assert np.array_equal(segem.features.dino(flag()[0], deep=tiny("c")), first)


def test_a_gpu_is_preferred_where_one_is_installed(tiny, monkeypatch):
    folder, asked = tiny(), []
    import onnxruntime as ort

    def on_the_cpu(graph, options, providers, real=ort.InferenceSession):
        asked.append(providers)
        return real(graph, options, providers[-1:])

    installed = [f"{name}ExecutionProvider" for name in ("Azure", "CUDA", "CPU")]
    monkeypatch.setattr(ort, "get_available_providers", lambda: installed)
    monkeypatch.setattr(ort, "InferenceSession", on_the_cpu)
    segem.features.dino(flag()[0], deep=folder)
    assert asked[-1] == installed[1:]


@pytest.fixture
def hub(tiny, tmp_path):
    """A stand-in for huggingface.co that has "own/tiny", and the command with an empty cache."""
    files = {f"/own/tiny/resolve/main/{path.name}": path.read_bytes() for path in tiny().iterdir()}
    state = SimpleNamespace(fetched=[], alter=lambda body: body)

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            body = files.get(self.path, b"")
            self.send_response(200 if body else 404)
            self.send_header("X-Repo-Commit", "1" * 40)
            self.send_header("ETag", hashlib.sha256(body).hexdigest())
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return body

        def do_GET(self):
            if body := self.do_HEAD():
                state.fetched.append(Path(self.path).name)
                self.wfile.write(state.alter(body) if "safetensors" in self.path else body)

        def log_message(self, *_):
            pass

    def run(*arguments, **variables):
        others = {n: v for n, v in os.environ.items() if not n.startswith(("HF_", "HUGGINGFACE_"))}
        own = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "no_proxy": "127.0.0.1"}
        return subprocess.run(
            [sys.executable, "-m", "segem", "image", "-o", tmp_path / "out", "--force", *arguments],
            env=others | own | {"HF_HOME": str(tmp_path / "home")} | variables,
            capture_output=True,
            text=True,
        )

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        state.run, state.photo = run, save(tmp_path / "a.png")
        yield state
        server.shutdown()


def test_workers_share_one_download_which_is_announced_once(hub, tmp_path):
    first = hub.run("--deep=own/tiny", "-j", "2", hub.photo, save(tmp_path / "b.png"))
    assert first.returncode == 0, first.stderr
    [notice] = [line for line in first.stderr.splitlines() if line.startswith("Downloading")]
    assert "own/tiny" in notice and " MB" in notice and "Licence" in notice
    second = hub.run("--deep=own/tiny", hub.photo)
    assert second.returncode == 0 and "Downloading" not in second.stderr
    assert hub.fetched == ["config.json", "model.safetensors"]


def test_weights_are_known_by_their_bytes_whatever_the_cache_calls_them(tiny, tmp_path):
    """After a download through Xet, the file links to a hash that is not its SHA-256."""
    folder = tiny()
    before = _network.load_network(str(folder)).weights
    blob = (folder / "model.safetensors").rename(tmp_path / ("7e" * 32))
    (folder / "model.safetensors").symlink_to(blob)
    _network._loaded.cache_clear()
    assert _network.network_of(before, "a model").weights == before
    assert before.digest == hashlib.sha256(blob.read_bytes()).hexdigest()


@pytest.mark.parametrize(
    ("option", "variables", "alter", "message"),
    [
        ("--deep", {"HF_HUB_OFFLINE": "1"}, None, "--deep=FOLDER"),
        ("--deep=own/other", {}, None, "has no public model.safetensors of that name"),
        ("--deep=models/own--tiny", {}, None, "models/own--tiny: is not a folder;"),
        ("--deep=own/tiny", {}, lambda body: body[:100], "cannot be downloaded"),
    ],
)
def test_a_failed_download_names_its_cause(option, variables, alter, message, hub):
    hub.alter = alter
    run = hub.run(option, hub.photo, **variables)
    assert run.returncode == 1 and "Traceback" not in run.stderr
    assert message in run.stderr.splitlines()[-1]
