"""A DINOv2 network that is ready to run."""

import hashlib
import os
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from segem._core import Patches, Weights
from segem._util import atomic, cause, thread_count
from segem.errors import FileError, InputError
from segem.features._deep._config import CLASS_TOKEN, PATCH, POSITIONS, REGISTERS, Config
from segem.features._deep._files import cache_folder, located
from segem.features._deep._graph import serialised_graph

# ImageNet's, which the network was trained with.
_MEAN, _DEVIATION = 255 * np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)
# Each comes with a build of onnxruntime that the user has chosen to install.
_GPUS = ("CUDA", "MIGraphX", "ROCM", "Dml")
_GRAPH_VERSION = 1  # raise it when `_graph.py` changes, since graphs are cached
_ERRORS_ONLY = 3


def load_network(name: str) -> "Network":
    """The network of a name from `checked_deep`. It is kept for as long as its file is the same."""
    config, path = located(name)
    status = path.stat()
    # A forked child would inherit the session, but not its threads.
    return _loaded(name, config, path, (status.st_size, status.st_mtime_ns, os.getpid()))


def network_of(weights: Weights, user: str) -> "Network":
    """The network that a stored model or index, its `user`, was made with."""
    network = load_network(weights.name)
    if network.weights.digest != weights.digest:
        raise InputError(
            f"{user} was made with other weights than {network.weights}; give those whose SHA-256 "
            f"starts with {weights.digest[:12]}, as --deep=NAME or --deep=FOLDER"
        )
    return network


@lru_cache(maxsize=2)
def _loaded(name: str, config: Config, path: Path, _stamp: object) -> "Network":
    tensors = _read_tensors(path, config)
    return Network(Weights(name, _digest(path)), config, tensors)


class Network:
    """Takes (H, W, 3) uint8 RGB, whose sides are multiples of `patch`, to `Patches`."""

    def __init__(self, weights: Weights, config: Config, tensors: dict[str, np.ndarray]) -> None:
        self.weights, self.patch = weights, config.patch
        self._config, self._tensors = config, tensors
        self._session: Any = None
        self._last: tuple[np.ndarray, Patches] | None = None

    def __call__(self, rgb: np.ndarray) -> Patches:
        """A picture that is fitted to and then labelled is run only once."""
        last = self._last
        if last is None or not np.array_equal(last[0], rgb):
            last = self._last = rgb, self._run(rgb)
        return last[1]

    def _run(self, rgb: np.ndarray) -> Patches:
        rows, columns = (side // self.patch for side in rgb.shape[:2])
        self._session = self._session or _session(self._config, self._tensors)
        layers = np.array(self._session.run(None, {"tokens": self._tokens(rgb, rows, columns)}))
        if not np.isfinite(layers).all():
            raise FileError(f"{self.weights.name}: these weights give values that are not finite")
        grids = layers[:, -rows * columns :].reshape(len(layers), rows, columns, -1)
        return Patches(self.weights, grids, layers[-1, 0])

    def _tokens(self, rgb: np.ndarray, rows: int, columns: int) -> np.ndarray:
        """(n, D): the class token, the registers, and the patches row by row."""
        config, tensors, side = self._config, self._tensors, self.patch
        pixels = ((rgb - _MEAN) / _DEVIATION).reshape(rows, side, columns, side, 3)
        pixels = pixels.transpose(0, 2, 4, 1, 3).reshape(rows * columns, -1)
        patches = pixels @ tensors[f"{PATCH}.weight"].reshape(config.width, -1).T

        own, learnt = np.split(tensors[POSITIONS][0], [1])
        down, across = (_bicubic(config.side, n, config.antialiases) for n in (rows, columns))
        positions = across @ (down @ learnt.reshape(config.side, -1)).reshape(rows, config.side, -1)
        patches += tensors[f"{PATCH}.bias"] + positions.reshape(patches.shape)
        registers = tensors[REGISTERS] if config.registers else ()
        return np.vstack([tensors[CLASS_TOKEN][0] + own, *registers, patches])


def _bicubic(size: int, new_size: int, antialiases: bool) -> np.ndarray:
    """The (new_size, size) matrix of PyTorch's resizing: Pillow's if antialiased, or OpenCV's."""
    identity, shape = np.eye(size, dtype=np.float32), (size, new_size)
    if antialiases:
        return np.asarray(Image.fromarray(identity).resize(shape, Image.Resampling.BICUBIC))
    return cv2.resize(identity, shape, interpolation=cv2.INTER_CUBIC)


def _read_tensors(path: Path, config: Config) -> dict[str, np.ndarray]:
    from safetensors import SafetensorError, safe_open

    tensors = {}
    try:
        with safe_open(path, "numpy") as file:
            names = set(file.keys())
            prefix = "" if CLASS_TOKEN in names else f"{config.kind}."  # under a task's head
            for name, shape in config.shapes().items():
                if prefix + name not in names:
                    raise FileError(f"{path}: not the weights of its config.json: it lacks {name}")
                tensors[name] = file.get_tensor(prefix + name).astype(np.float32, copy=False)
                if tensors[name].shape != shape:
                    raise FileError(
                        f"{path}: not the weights of its config.json: {name} has the shape "
                        f"{tensors[name].shape}, and not {shape}"
                    )
    except FileError:
        raise
    except (OSError, TypeError) as error:  # NumPy has no type for some tensors, such as bfloat16
        raise FileError(f"{path}: cannot be read: {cause(error)}") from error
    except SafetensorError as error:
        raise FileError(
            f"{path}: is cut off or damaged ({cause(error)}); "
            f"delete {path.resolve()}, and download it again"
        ) from error
    return tensors


def _digest(path: Path) -> str:
    """It tells which weights these are, to a stored model and to the merge cost."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _session(config: Config, tensors: dict[str, np.ndarray]) -> Any:
    """Building the graph needs onnx, which is slow to import. So the graph is cached."""
    key = hashlib.sha256(repr((_GRAPH_VERSION, config)).encode()).hexdigest()[:16]
    cached = cache_folder() / f"dinov2-{key}.onnx"
    with suppress(Exception):  # it is not there yet, or is damaged
        return _session_of(cached.read_bytes(), tensors)

    graph = serialised_graph(config)
    with suppress(FileError), atomic(cached) as draft:  # a read-only cache only costs time
        draft.write_bytes(graph)
    return _session_of(graph, tensors)


def _session_of(graph: bytes, tensors: dict[str, np.ndarray]) -> Any:
    import onnxruntime as ort

    options = ort.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = thread_count(), _ERRORS_ONLY
    # Its threads would spin on the cores that the rest of the pipeline needs.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    names = [name for name in tensors if not name.startswith("embeddings.")]
    values = [ort.OrtValue.ortvalue_from_numpy(tensors[name]) for name in names]
    options.add_external_initializers(names, values)
    wanted = (f"{device}ExecutionProvider" for device in (*_GPUS, "CPU"))
    providers = [provider for provider in wanted if provider in ort.get_available_providers()]
    return ort.InferenceSession(graph, options, providers)
