"""The compiled inner loops. Import this module only where it is used: it loads numba."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from mne_carla._typing import Array

LANES = 16  # signals filtered side by side, so that the recursion vectorises across them
STEPS = 4  # samples filtered per load and store of a section's state
_BLOCK = 8  # factors multiplied per load and store of a running product
_MAX_R = 1.0 - 1e-15


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call, and keep the result on disk."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


@compiled
def _cascade(x: Array, sos: Array, zi: Array, n_times: int) -> None:
    """Run second-order sections in place down ``x`` (time, LANES), which has STEPS spare rows."""
    flat, state = x.reshape(-1), np.empty((len(sos), 2 * LANES))
    flat[n_times * LANES : (n_times + STEPS) * LANES] = 0.0
    for s in range(len(sos)):
        for lane in range(LANES):
            state[s, lane], state[s, LANES + lane] = zi[s, 0] * flat[lane], zi[s, 1] * flat[lane]
    for t in range(0, n_times, STEPS):
        for s in range(len(sos)):
            b0, b1, b2, a1, a2 = sos[s, 0], sos[s, 1], sos[s, 2], sos[s, 4], sos[s, 5]
            for lane in range(LANES):
                z0, z1 = state[s, lane], state[s, LANES + lane]
                for step in range(STEPS):
                    at = np.uint64(t * LANES + step * LANES + lane)
                    value = flat[at]
                    out = b0 * value + z0
                    z0, z1 = b1 * value - a1 * out + z1, b2 * value - a2 * out
                    flat[at] = out
                state[s, lane], state[s, LANES + lane] = z0, z1


@compiled
def filter_window(
    trial: Array, rows: Array, sos: Array, zi: Array, start: int, work: Array, out: Array
) -> None:
    """Filter up to LANES rows forward and back; write the samples from ``start`` to ``out``.

    ``work`` is (n_times + 2 * padding + STEPS, LANES). The padding is odd, as in ``sosfiltfilt``.
    """
    n_times, length = trial.shape[1], len(work) - STEPS
    pad = (length - n_times) // 2
    for begin in range(0, n_times, 32):
        for lane in range(LANES):
            row = rows[min(lane, len(rows) - 1)]
            offset = trial[row, 0]
            for t in range(begin, min(begin + 32, n_times)):
                work[np.uint64(pad + t), lane] = trial[row, np.uint64(t)] - offset
    last = pad + n_times - 1
    for t in range(1, pad + 1):
        for lane in range(LANES):
            work[pad - t, lane] = -work[pad + t, lane]
            work[last + t, lane] = 2 * work[last, lane] - work[last - t, lane]
    _cascade(work, sos, zi, length)
    back, length = work[pad + start :], length - pad - start
    for t in range(length // 2):
        early, late = back[t], back[length - 1 - t]
        for lane in range(LANES):
            early[lane], late[lane] = late[lane], early[lane]
    _cascade(back, sos, zi, length)
    for begin in range(0, out.shape[1], 32):
        for lane in range(len(rows)):
            for t in range(begin, min(begin + 32, out.shape[1])):
                out[lane, np.uint64(t)] = back[np.uint64(length - 1 - t), lane]


@compiled
def summed_differences(a: Array, b: Array, order: Array, out: Array) -> None:
    """Write (x0, x1 - x0, x2 - x0, ...) for the rows x of ``a + b``, in the given order."""
    a0, b0 = a[order[0]], b[order[0]]
    for t in range(len(a0)):
        out[0, t] = a0[t] + b0[t]
    for row in range(1, len(order)):
        ak, bk, target = a[order[row]], b[order[row]], out[row]
        for t in range(len(a0)):
            target[t] = (ak[t] - a0[t]) + (bk[t] - b0[t])


@compiled
def zeta_curve(gram: Array, out: Array) -> None:
    """Write ζ for sizes 2…N, from the Gram matrix of (x0, x1 - x0, x2 - x0, ...).

    Working on differences from the first channel keeps a large common signal from cancelling
    the digits of the re-referenced variances. For the first n channels,
    r(i, j) = (cross[j, i] - mean[i]) * scale[j], and Σ atanh r = log(Π(1 + r) / Π(1 - r)) / 2.
    """
    size = len(gram)
    width = (size + _BLOCK - 1) // _BLOCK * _BLOCK
    gain, own, sums = np.zeros(width), np.zeros(width), np.zeros(width)
    mean, total, scale = np.zeros(width), np.zeros(width), np.zeros(width)
    plus, minus, squares = np.empty(width), np.empty(width), np.zeros(width)
    cross = np.zeros((width, width))  # <difference j, channel i> / |channel i|
    for i in range(size):
        energy = gram[0, 0] + (2 * gram[0, i] + gram[i, i] if i else 0.0)
        if energy > 1e-14 * gram[0, 0]:  # else an anchor minus itself, which has no correlation
            gain[i] = 1 / np.sqrt(energy)
    for j in range(1, size):
        for i in range(size):
            cross[j, i] = gain[i] * (gram[j, 0] + (gram[j, i] if i else 0.0))
        own[j], squares[j] = cross[j, j], gram[j, j]

    for n in range(2, size + 1):
        new = n - 1
        for i in range(size):
            sums[i] += gram[new, i] if i else 0.0
            total[i] += own[i] if i == new else cross[new, i]
            mean[i] = total[i] / n
        grand = 0.0
        for j in range(n):
            grand += sums[j] / (n * n)
        degenerate = 0
        for j in range(n):
            variance = squares[j] - 2 * sums[j] / n + grand
            degenerate += not variance > 1e-13 * grand
            scale[j] = 1 / np.sqrt(variance)
        for j in range(n):
            cross[j, j] = mean[j]  # makes r(j, j) zero
        if degenerate:  # duplicates that equal their own average: the worst possible subset
            out[n - 2] = np.arctanh(-_MAX_R)
            continue

        padded = (n + _BLOCK - 1) // _BLOCK * _BLOCK  # scale is still zero beyond n
        for i in range(padded):
            plus[i] = minus[i] = 1.0
        for block in range(padded // _BLOCK):
            for i in range(padded):
                p, m = plus[i], minus[i]
                for k in range(_BLOCK):
                    row = np.uint64(block * _BLOCK + k)
                    r = (cross[row, i] - mean[i]) * scale[row]
                    p += p * r
                    m -= m * r
                plus[i], minus[i] = p, m

        ratio = lowest = np.inf
        for i in range(n):
            if gain[i] == 0:
                continue
            if 1e-140 < plus[i] < 1e140 and 1e-140 < minus[i] < 1e140:
                ratio = min(ratio, plus[i] / minus[i])
            else:  # a product left the safe range, or rounding took |r| past 1
                fisher = 0.0
                for j in range(n):
                    r = (cross[j, i] - mean[i]) * scale[j]
                    fisher += np.arctanh(min(max(r, -_MAX_R), _MAX_R))
                lowest = min(lowest, fisher)
        out[n - 2] = min(lowest, 0.5 * np.log(ratio)) / (n - 1)
