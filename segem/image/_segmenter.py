"""`ImageSegmenter`: learn once, and label any number of images alike."""

import os
import warnings
from typing import Any, Self

import numpy as np
from PIL import Image

from segem import _storage
from segem._files import PathLike
from segem.errors import InputError, NotFittedError, SegemWarning
from segem.image._collection import collected
from segem.image._embedding import Embedding
from segem.image._labelling import as_mixture, as_numbered
from segem.image._model import Model
from segem.image._picture import Picture
from segem.image._settings import Settings
from segem.image._training import train, train_from_marks
from segem.mixture import GaussianMixture
from segem.mixture._families import FAMILIES
from segem.mixture._inputs import stored_parameters
from segem.result import Segmentation


class ImageSegmenter:
    """A segmenter whose labels mean the same in every image.

    Labels differ in how they look, since nothing else carries over from one image to the next.
    They are ordered once, at the fit, and may be empty in an image.

    Parameters
    ----------
    k : int or "auto"
    **settings
        As for `segment_image`: features, covariance_type, smooth, trim, channels, channel_axis,
        nodata, bands, max_pixels and random_state.

    Examples
    --------
    >>> blank, stained = np.full((2, 40, 50), 200, np.uint8)
    >>> stained[:10] = 80
    >>> model = ImageSegmenter(k=2).fit([blank, stained])
    >>> [model.segment(image).segments[1].fraction for image in (blank, stained)]
    [0.0, 0.25]
    """

    def __init__(self, k: int | str = "auto", **settings: Any) -> None:
        self._settings = Settings.checked(k, False, **settings)
        self._settings.require_mixture("learn a model for other images")
        self._fitted: Model | None = None

    def fit(
        self, images: Any, *, valid: Any = None, scribbles: Any = None, extra: Any = None
    ) -> Self:
        """Learn from images: paths, arrays or PIL images, in any iterable. One is held at a time.

        `valid`, `scribbles` and `extra` are lists with an entry for each image, as for
        `segment_image`. An entry of the first two may be None.
        """
        if self._is_one(images):
            images, valid, scribbles, extra = ([x] for x in (images, valid, scribbles, extra))
        with collected(images, self._settings.reading, valid, extra, scribbles) as pictures:
            model = (train_from_marks if pictures.has_scribbles else train)(
                pictures, self._settings
            )
        if self._settings.k and model.k < self._settings.k and not self._settings.trim:
            message = f"too few distinct values for {self._settings.k} labels; found {model.k}"
            warnings.warn(message, SegemWarning, stacklevel=2)
        self._fitted = model
        return self

    def segment(self, image: Any, *, valid: Any = None, extra: Any = None) -> Segmentation:
        """Label an image. Nothing is learnt from it."""
        return self._segment(Picture.read(image, self._settings.reading, valid, extra))

    @property
    def k(self) -> int:
        """The number of labels that were learnt."""
        return self._model.k

    @property
    def mixture(self) -> GaussianMixture:
        """A copy of the mixture that was learnt, over segem's own rescaled features."""
        return as_mixture(self._model.parameters, self._settings)

    def save(self, path: PathLike) -> None:
        """Store the settings and all that was learnt, to be opened with `segem.load`."""
        _storage.write(path, "ImageSegmenter", *self._to_stored())

    def _segment(self, picture: Picture) -> Segmentation:
        model = self._model
        scene = model.embedding.scene(picture.require_pixels())
        return as_numbered(
            model.label(model.embedding.vectors(scene, picture)), model.embedding.settings
        )

    def _to_stored(self) -> tuple[_storage.Header, _storage.Arrays]:
        model = self._model
        header, arrays = model.embedding.to_stored()
        header |= {"k": model.k, "owners": model.owners}
        names = ("weights", "means", "covariances")
        return header, arrays | {name: getattr(model.parameters, name) for name in names}

    @classmethod
    def _from_stored(cls, header: _storage.Header, arrays: _storage.Arrays) -> Self:
        segmenter = cls(**header["settings"])
        embedding = Embedding.from_stored(header, arrays)
        parameters = stored_parameters(arrays, FAMILIES["full"])
        segmenter._fitted = Model(embedding, parameters, np.array(header["owners"]), header["k"])
        return segmenter

    @property
    def _model(self) -> Model:
        if self._fitted is None:
            raise NotFittedError("this ImageSegmenter is not fitted yet; call fit first")
        return self._fitted

    def _is_one(self, images: Any) -> bool:
        """Whether this is a lone image. A 3-D array is one, if its channel axis is short."""
        if isinstance(images, np.ndarray) and images.ndim == 3:
            if images.shape[self._settings.reading.channel_axis] > 4:
                raise InputError("pass a list: a 3-D array could be one image or several")
            return True
        return (
            isinstance(images, str | os.PathLike | Image.Image) or getattr(images, "ndim", 0) == 2
        )

    def __repr__(self) -> str:
        state = f"with {self._fitted.k} labels" if self._fitted else "not fitted"
        return f"<ImageSegmenter of {', '.join(self._settings.features)}, {state}>"
