"""Texture as the local energy of a Gabor bank: finer in its tuning, and slower, than `texture`."""

from typing import Any

import cv2
import numpy as np

from segem._ops import blur
from segem.features._color import View

_FREQUENCIES = (0.35, 0.175, 0.0875, 0.04375)  # cycles a pixel, an octave apart
_ORIENTATIONS = 6
_BANDWIDTH = (
    0.283  # a filter's deviation as a share of its frequency: neighbours meet at half height
)
_MARGIN = 32
_WINDOW = 4.0
_FAINTEST = 0.1  # in colour units; the log of less is noise


def gabor(image: Any) -> np.ndarray:
    """The log of the local energy in 24 Gabor filters of lightness.

    Parameters
    ----------
    image : array, as for `color`

    Returns
    -------
    (H, W, 24) float32
        Four frequencies, from 0.35 cycles a pixel down by octaves, at six orientations each.
        The first orientation answers to vertical stripes.
    """
    return log_energies(View.of(image))


def log_energies(view: View) -> np.ndarray:
    height, width = view.lightness.shape
    size = [cv2.getOptimalDFTSize(side + 2 * _MARGIN) for side in (height, width)]
    margins = [(_MARGIN, size[0] - height - _MARGIN), (_MARGIN, size[1] - width - _MARGIN)]
    padded = np.pad(view.lightness - view.lightness.mean(), margins, mode="symmetric")
    spectrum = cv2.dft(padded, flags=cv2.DFT_COMPLEX_OUTPUT)
    fy, fx = (np.fft.fftfreq(side).astype(np.float32) for side in size)
    energies = []
    for frequency in _FREQUENCIES:
        for angle in np.arange(_ORIENTATIONS) * np.pi / _ORIENTATIONS:
            down = _bell(fy, frequency * np.sin(angle), frequency)
            across = _bell(fx, frequency * np.cos(angle), frequency)
            band = spectrum.reshape(size[0], -1) * np.outer(down, across.repeat(2))
            wave = cv2.idft(band.reshape(spectrum.shape), flags=cv2.DFT_SCALE)
            magnitude = np.abs(wave.view(np.complex64)[_MARGIN:, _MARGIN:, 0][:height, :width])
            energies.append(np.log(blur(magnitude, _WINDOW) + np.float32(_FAINTEST)))
    return np.dstack(energies)


def _bell(frequencies: np.ndarray, centre: float, frequency: float) -> np.ndarray:
    deviations = (frequencies - centre) / (_BANDWIDTH * frequency)
    return np.where(np.abs(deviations) < 5, np.exp(-0.5 * deviations**2), 0).astype(np.float32)
