"""Finding a model's two files: in a folder, in the hub's cache, or on huggingface.co.

Only `config.json` and `model.safetensors` are ever fetched. Both are data, and neither is run.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from segem._core import DEFAULT_WEIGHTS, is_hub_name
from segem._util import cause
from segem.errors import FileError, InputError, SegemError
from segem.features._deep._config import Config

CONFIG, TENSORS = "config.json", "model.safetensors"

_log = logging.getLogger("segem.download")

_LIBRARIES = ("onnxruntime", "onnx", "safetensors", "huggingface_hub", "filelock")
_LICENCES = dict.fromkeys((DEFAULT_WEIGHTS, "facebook/dinov2-small"), "Apache-2.0")


def located(name: str) -> tuple[Config, Path]:
    """A model's config and its safetensors file. The network is used only if they are not here."""
    if missing := [library for library in _LIBRARIES if not find_spec(library)]:
        raise InputError(
            f"deep needs {missing[0]}, from the extra segem[deep]; "
            'in the segem checkout, run: pip install ".[deep]"'
        )
    if not is_hub_name(name):
        return _in_folder(Path(name))
    from huggingface_hub.errors import HFValidationError

    try:
        if found := _cached(name):
            return found
    except HFValidationError:  # no model can have this name, so a folder was meant
        return _in_folder(Path(name))
    with _downloading(name):
        return _cached(name) or _downloaded(name)  # another process may have been first


def cache_folder() -> Path:
    """Where segem keeps its own files, within the hub's cache."""
    from huggingface_hub.constants import HF_ASSETS_CACHE

    return Path(HF_ASSETS_CACHE, "segem")


def _in_folder(folder: Path) -> tuple[Config, Path]:
    for name in (CONFIG, TENSORS):
        if not os.path.isfile(folder / name):  # noqa: PTH113 (Path's raises if it may not look)
            problem = f"has no {name}" if os.path.isdir(folder) else "is not a folder"  # noqa: PTH112
            raise FileError(
                f"{folder}: {problem}; deep takes a folder with {CONFIG} and {TENSORS}, "
                f"or a name such as {DEFAULT_WEIGHTS}"
            )
    return Config.read(folder / CONFIG), folder / TENSORS


def _cached(name: str) -> tuple[Config, Path] | None:
    from huggingface_hub import try_to_load_from_cache

    config, tensors = (try_to_load_from_cache(name, file) for file in (CONFIG, TENSORS))
    if isinstance(config, str) and isinstance(tensors, str):
        return Config.read(Path(config)), Path(tensors)
    return None


def _downloaded(name: str) -> tuple[Config, Path]:
    from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url

    size = get_hf_file_metadata(hf_hub_url(name, TENSORS)).size or 0
    # The config comes first, so that a model of another kind costs no large download.
    config = Config.read(Path(hf_hub_download(name, CONFIG)), name)
    licence = _LICENCES.get(name, f"see https://huggingface.co/{name}")
    _log.warning(
        "Downloading %s from huggingface.co, once: %.0f MB. Licence: %s", name, size / 1e6, licence
    )
    return config, Path(hf_hub_download(name, TENSORS))


@contextmanager
def _downloading(name: str) -> Iterator[None]:
    """Let one process in at a time, and turn whatever goes wrong into advice."""
    from filelock import FileLock

    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        with FileLock(cache_folder() / "download.lock"):
            yield
    except SegemError:
        raise
    except Exception as error:  # the hub's client passes on the errors of several HTTP libraries
        raise FileError(
            f"{name}: is not a folder, and cannot be downloaded: {_reason(error)}. Try again; or "
            f"put its {CONFIG} and {TENSORS} in a folder, and give that: --deep=FOLDER, or "
            "deep=FOLDER in Python"
        ) from error


def _reason(error: Exception) -> str:
    status = getattr(getattr(error, "response", None), "status_code", None)
    if status in (401, 403, 404):
        return f"huggingface.co has no public {TENSORS} of that name (HTTP {status})"
    return cause(error).strip().splitlines()[0].rstrip(".")
