"""Decode MEF3's blocks of range-encoded differences. Importing this module loads numba.

A block is a header and a range-coded string of bytes. The string starts with a sample as a 32-bit
number. Each further sample is one signed byte, its difference from the one before, or else the byte
-128 and a 32-bit number. The header counts how often each of the 256 bytes occurs, on a scale of 0
to 255.

Each step of a range decoder waits for the one before, so several blocks are decoded side by side.
"""

import numpy as np
from numba import int8, int32, uint32, uint64

from mne_carla._typing import Array
from mne_carla.algorithms._kernels import compiled
from mne_carla.io._mef_files import BLOCK_HEADER

LARGEST = 2**31 - 2  # samples beyond this stand for NaN and the infinities

_COUNTS = 48  # where the counts start, which end the header
_LANES = 8
_ESCAPE = 0x80


def _checksum_tables() -> Array:
    """Tabulate Koopman's CRC-32 of a byte that is followed by 0 to 3 zero bytes."""
    values, tables = np.arange(256, dtype=np.uint32), []
    for _ in range(4):
        for _ in range(8):
            values = (values >> 1) ^ (np.uint32(0xEB31D82E) * (values & 1))
        tables.append(values)
    return np.array(tables)


_CHECKSUM = _checksum_tables()


@compiled
def _word(content: Array, at: int) -> int:
    """Read a little-endian 32-bit number."""
    word = uint64(0)
    for k in range(4):
        word |= uint64(content[uint64(at + k)]) << uint64(8 * k)
    return uint32(word)


@compiled
def find_intact(content: Array, jobs: Array) -> Array:
    """Mark the blocks of `decode` that have the checksum which they start with."""
    intact = np.empty(len(jobs), np.bool_)
    for block in range(len(jobs)):
        start, stop, crc = jobs[block].start, jobs[block].stop, uint32(0xFFFFFFFF)
        words_end = stop - (stop - start) % 4
        for at in range(start + 4, words_end, 4):
            mixed, crc = uint64(crc ^ _word(content, at)), uint32(0)
            for k in range(4):
                crc = uint32(crc ^ _CHECKSUM[3 - k, mixed >> uint64(8 * k) & uint64(255)])
        for at in range(words_end, stop):
            crc = uint32(crc >> 8 ^ _CHECKSUM[0, (crc ^ content[at]) & 255])
        intact[block] = crc == _word(content, start)
    return intact


@compiled
def _decode_symbols(content: Array, starts: Array, stops: Array, symbols: Array, n: int) -> None:
    """Write the first ``n`` bytes of the strings of _LANES blocks to the rows of ``symbols``.

    A block whose string ends earlier gives meaningless bytes from there on.
    """
    edges = np.zeros((_LANES, 257), np.uint32)  # of each byte's share of the range
    for lane in range(_LANES):
        for byte in range(256):
            edges[lane, byte + 1] = edges[lane, byte] + content[starts[lane] + _COUNTS + byte]
        edges[lane, 256] = max(edges[lane, 256], 1)
    owner = np.zeros((_LANES, edges[:, 256].max()), np.uint8)
    # The code is read from its second bit on, up to three bytes at a time, with zeros at its end.
    ahead = np.empty((_LANES, (stops - starts).max() - BLOCK_HEADER + 1), np.uint32)
    code = np.empty(ahead.shape[1] + 3, np.uint8)
    state = np.zeros((_LANES, 4), np.uint32)  # position, its limit, offset in the range, the range
    for lane in range(_LANES):
        for byte in range(256):
            owner[lane, edges[lane, byte] : edges[lane, byte + 1]] = byte
        length = stops[lane] - starts[lane] - BLOCK_HEADER
        for at in range(length):
            code[at] = content[uint64(starts[lane] + BLOCK_HEADER + at)]
        code[length : length + 4] = 0
        for at in range(length + 1):
            a, b, c, d = code[at], code[uint64(at + 1)], code[uint64(at + 2)], code[uint64(at + 3)]
            ahead[lane, at] = (a & 1) << 23 | b << 15 | c << 7 | d >> 1
        state[lane, 1], state[lane, 2], state[lane, 3] = length, code[0] >> 1, 128

    for step in range(n):
        for lane in range(_LANES):
            at, span = state[lane, 0], uint64(state[lane, 3])
            taken = uint64(span <= 2**23) + uint64(span <= 2**15) + uint64(span <= 2**7)
            bits = taken << uint64(3)
            low = uint32((uint64(state[lane, 2]) << uint64(24) | ahead[lane, at]) >> 24 - bits)
            wide, total = uint32(span << bits), edges[lane, 256]
            unit = uint32(wide // total)
            found = owner[lane, min(uint32(low // unit), uint32(total - 1))]
            below, above = edges[lane, found] * unit, edges[lane, uint64(found) + uint64(1)] * unit
            state[lane, 0] = min(at + taken, uint64(state[lane, 1]))
            state[lane, 2] = low - below
            state[lane, 3] = (uint64(wide) if found == 255 else above) - below
            symbols[lane, step] = found


@compiled
def _add_up(symbols: Array, skip: int, factor: float, out: Array) -> bool:
    """Write the samples after the first ``skip``. Tell whether there were symbols for them all."""
    at, value = 0, int32(0)
    for sample in range(skip + len(out)):
        if at >= len(symbols):
            return False
        if sample and symbols[uint64(at)] != _ESCAPE:
            value, at = int32(value + int8(symbols[uint64(at)])), at + 1  # writers wrap too
        else:
            at += 5 if sample else 4
            if at > len(symbols):
                return False
            value = int32(_word(symbols, at - 4))
        if sample >= skip:
            out[uint64(sample - skip)] = value * factor if -LARGEST <= value <= LARGEST else np.nan
    return True


@compiled
def decode(content: Array, jobs: Array, out: Array) -> Array:
    """Decode parts of blocks into the flat ``out``, and mark those that held what they should.

    Each of ``jobs`` is a record of a block's bytes (``start``, ``stop``), the number of symbols to
    decode, the samples to ``skip``, and the ``place``, ``length`` and ``factor`` of the others.
    """
    whole = np.empty(len(jobs), np.bool_)
    starts, stops = np.empty(_LANES, np.int64), np.empty(_LANES, np.int64)
    for first in range(0, len(jobs), _LANES):
        group, n = jobs[first : first + _LANES], 0
        for lane in range(_LANES):
            job = group[min(lane, len(group) - 1)]
            starts[lane], stops[lane], n = job.start, job.stop, max(n, job.n_symbols)
        symbols = np.empty((_LANES, n), np.uint8)
        _decode_symbols(content, starts, stops, symbols, n)
        for lane, job in enumerate(group):
            target = out[job.place : job.place + job.length]
            enough = _add_up(symbols[lane, : job.n_symbols], job.skip, job.factor, target)
            counted = content[job.start + _COUNTS : job.start + BLOCK_HEADER].any()
            whole[first + lane] = enough and counted
    return whole
