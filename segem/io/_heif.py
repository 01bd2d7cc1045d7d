"""Decoding HEIC and HEIF, through the optional pillow-heif."""

from pathlib import Path

import numpy as np

from segem.errors import FileError
from segem.io._raster import ReadOptions
from segem.io._stored import Stored


def decode(path: Path, options: ReadOptions) -> Stored:
    """Decode the primary image."""
    try:
        import pillow_heif
    except ImportError as error:
        raise FileError(
            f'{path}: HEIC needs an extra: run `pip install ".[heic]"` in the segem checkout'
        ) from error

    with path.open("rb") as file:
        image = pillow_heif.open_heif(file, convert_hdr_to_8bit=False)
        options.check_size(image.size[1], image.size[0])
        samples = np.atleast_3d(np.asarray(image))
    channels = samples.shape[2]
    # libheif has applied the container's turn. The one in EXIF only repeats it.
    return Stored(
        samples,
        "rgb" if channels >= 3 else "bands",
        alpha=channels - 1 if image.has_alpha else None,
        premultiplied=image.has_alpha and image.premultiplied_alpha,
        profile=image.info.get("icc_profile"),
    )
