"""Writing a clip's labels as one TIFF stack, in ImageJ's format."""

import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from segem._core import Source
from segem._util import atomic
from segem.io._layout import as_stored
from segem.io._writing import Tagging, label_layout

_EVEN = 0.02  # frames whose gaps differ by less than this share have one interval


class LabelStack:
    """Frames wait on disk, since the file's header must say how many there are."""

    def __init__(self, like: Source) -> None:
        self._tagging, self._spacing = Tagging.of(like), like.spacing
        self._sizes: list[int] = []
        self._shape: tuple[int, ...] = ()

    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile()
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, labels: np.ndarray) -> None:
        """(H, W) uint8 labels."""
        stored = as_stored(labels, self._tagging.orientation)
        self._shape = stored.shape
        self._sizes.append(self._file.write(zlib.compress(stored.tobytes(), 1)))

    def write(
        self, path: Path, palette: np.ndarray, names: Mapping[int, str], times: Sequence[float]
    ) -> None:
        """Without `times`, the frames are slices."""
        import tifffile

        metadata: dict[str, Any] = {"axes": "TYX" if times else "ZYX"}
        if names:
            metadata["Info"] = "".join(f"label {n} = {name}\n" for n, name in sorted(names.items()))
        gaps = np.diff(times)
        if len(gaps) and np.ptp(gaps) <= _EVEN * gaps.mean():
            metadata["finterval"] = round(float(gaps.mean()), 9)
        layout = label_layout(palette, self._tagging)
        del layout["description"]
        if spacing := self._spacing:  # ImageJ goes by the unit in its own header
            metadata["unit"] = spacing.unit.replace("µ", "u").replace("Å", "\\u00C5")
            layout |= {"resolution": (1 / spacing.x, 1 / spacing.y), "resolutionunit": "NONE"}
        layout |= {"metadata": metadata, "shape": (len(self._sizes), *self._shape)}
        with atomic(path) as draft:
            layout |= {"dtype": np.uint8, "rowsperstrip": self._shape[0]}
            tifffile.imwrite(draft, self._strips(), imagej=True, **layout)
        self._tagging.write_sidecar(path)

    def _strips(self) -> Iterator[bytes]:
        self._file.seek(0)
        return (self._file.read(size) for size in self._sizes)
