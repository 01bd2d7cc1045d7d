"""From the model's log odds to a frame's result."""

from dataclasses import dataclass

import cv2
import numpy as np

from segem._core import Result, Source
from segem._motion._background._model import SUREST_LOG_ODDS, Background
from segem._ops import Window, resize
from segem.io import ruler_of

# Log odds are enlarged and kept as bytes, which is several times quicker. 0 lies between two.
_EVEN = 127.5
_PER_LOG_ODDS = _EVEN / SUREST_LOG_ODDS
_THING = 1 / (1 + np.exp((_EVEN - np.arange(256)) / _PER_LOG_ODDS))
_PROBA = np.column_stack([1 - _THING, _THING]).astype(np.float32)


def against(background: Background, source: Source) -> Result:
    """Update the background with a frame, and give that frame's result."""
    levels = cv2.convertScaleAbs(background.update(source), alpha=_PER_LOG_ODDS, beta=_EVEN)
    soft = _Odds(resize(levels, source.shape))
    labels = soft.labels(np.s_[:, :])
    labels += 1
    return Result(
        labels=labels if source.valid is None else labels * source.valid,
        k=2,
        _source=source,
        _soft=soft,
        _codes=np.array([1, 2]),
        _ruler=ruler_of(source),
    )


@dataclass
class _Odds:
    """The soft map of (H, W) log odds, in bytes."""

    levels: np.ndarray
    margin: int = 0

    def labels(self, window: Window) -> np.ndarray:
        return (self.levels[window] > int(_EVEN)).view(np.uint8)

    def proba(self, window: Window) -> np.ndarray:
        return _PROBA.take(self.levels[window], axis=0)
