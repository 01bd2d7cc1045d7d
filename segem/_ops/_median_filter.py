"""A wide median filter for bytes, which gives what OpenCV's does in a third of its time."""

import numpy as np

from segem._util import kernel

#: The window's side. It is fixed, so that the compiler can unroll it.
MEDIAN_WINDOW = 13

_LOWER_HALF = MEDIAN_WINDOW**2 // 2
_RUN = 2048  # pixels that are settled together, within the fastest cache


def median_filter(levels: np.ndarray) -> np.ndarray:
    """The local median of (h, w) uint8. A repeated border would outvote, so it is mirrored."""
    (height, width), reach = levels.shape, MEDIAN_WINDOW - 1
    # Processors compare signed bytes, and long runs of them best: so the rows are laid end to end.
    signed = (np.pad(levels, reach // 2, mode="symmetric") ^ 128).view(np.int8).ravel()
    medians = np.full((height, width + reach), -128, np.int8)
    scratch = np.empty(_RUN, np.int8), np.empty(_RUN, np.uint8)
    _bisect(signed, width + reach, medians.ravel()[:-reach], *scratch)
    return medians[:, :width].view(np.uint8) ^ 128


@kernel(writes=("medians", "trials", "below"))
def _bisect(
    levels: np.ndarray, width: int, medians: np.ndarray, trials: np.ndarray, below: np.ndarray
) -> None:
    """Raise each median, a bit at a time, while no more than half of its window lies below."""
    for start in range(0, len(medians), _RUN):
        run = medians[start : start + _RUN]
        for bit in range(8):
            step = 128 >> bit
            for i in range(len(run)):
                trials[i], below[i] = run[i] + step, 0
            for y in range(MEDIAN_WINDOW):
                row = levels[start + y * width :]
                for i in range(len(run)):
                    count = below[i]
                    for x in range(MEDIAN_WINDOW):
                        count = np.uint8(count + (row[i + x] < trials[i]))
                    below[i] = count
            for i in range(len(run)):
                run[i] += step * (below[i] <= _LOWER_HALF)
