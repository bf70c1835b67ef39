"""Read a stretch of signals at another rate than they were stored at.

``read`` gives stored samples from a start to a stop, of which there are ``length``. ``ratio`` is
the wanted rate over the stored one, and ``start`` and ``stop`` are at the wanted rate.
"""

from collections.abc import Callable
from fractions import Fraction

import numpy as np
from scipy.signal import resample_poly

from mne_carla._typing import Array

_REACH = 12  # samples of the lower rate; a little more than SciPy's resampling filter spans
Read = Callable[[int, int], Array]


def resampled(read: Read, length: int, start: int, stop: int, ratio: Fraction) -> Array:
    """Resample with margins, so that a stretch equals that part of the whole."""
    up, down = ratio.numerator, ratio.denominator
    margin = -(-_REACH // min(up, down))
    first, last = max(0, start // up - margin), -(-stop // up) + margin
    data = read(first * down, min(last * down, length))
    # Dividing by the filter's own gain keeps an offset from turning into a ripple.
    data = resample_poly(data, up, down, axis=1) / resample_poly(np.ones(data.shape[1]), up, down)
    return data[:, start - first * up : stop - first * up]


def held(read: Read, length: int, start: int, stop: int, ratio: Fraction) -> Array:
    """Give each sample the largest code within it, so that no trigger is lost or blurred."""
    edges = np.arange(start, stop + 1) * ratio.denominator // ratio.numerator
    data = read(int(edges[0]), min(int(max(edges[-1], edges[-2] + 1)), length))
    return np.maximum.reduceat(data, edges[:-1] - edges[0], axis=1)
