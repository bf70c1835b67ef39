"""Decode MEF3's blocks of range-encoded differences. Importing this module loads numba.

A block is a header and a range-coded string of bytes. The string starts with a sample as a 32-bit
number. Each further sample is one signed byte, its difference from the one before, or else the byte
-128 and a 32-bit number. The header counts how often each of the 256 bytes occurs, on a scale of 0
to 255.

Each step of a range decoder waits for the one before, so several blocks are decoded side by side.

That is why this module stays, though mef3io has a decoder. On one core, for 30 s of 64 channels at
2048 Hz, mef3io 2.0.1 takes 4 times as long to read everything, and 3 times for epochs of 1.5 s.
Its private decoder of single blocks is no faster. Its reader also places each block by its stamp:
at 4800 Hz, segments stamped 60 µs early lost a sample, and all later ones moved.
"""

import numpy as np
from numba import int8, int32, uint32, uint64

from mne_carla._typing import Array
from mne_carla.algorithms.referencing._kernels import compiled
from mne_carla.io.formats.mef3._files import BLOCK_HEADER

LARGEST = 2**31 - 2  # samples beyond this stand for NaN and the infinities

_LANES = 32
# Where the rows of the decoders' state start. With one array, the compiler sees that none overlap.
_AT, _END, _AHEAD, _LOW, _SPAN, _UNIT, _TOTAL, _COUNT, _SHARE = range(0, 9 * _LANES, _LANES)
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
def verify_checksums(content: Array, jobs: Array) -> Array:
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
def _tabulate(counts: Array, shares: Array, owner: Array) -> None:
    """Give each byte its share of the range, and each count the byte whose share it lies in.

    A share is its start, plus its size times 2**16, plus the byte times 2**24.
    """
    start = 0
    for byte in range(256):
        shares[byte] = start | counts[byte] << 16 | byte << 24
        for count in range(start, start + counts[byte]):
            owner[uint64(count)] = byte
        start += counts[byte]


@compiled
def _look_ahead(code: Array, out: Array) -> None:
    """Write the 24 bits that start at each byte's last bit. Zeros follow the code."""
    for at in range(len(code) - 3):
        a, b, c, d = code[at], code[uint64(at + 1)], code[uint64(at + 2)], code[uint64(at + 3)]
        out[at] = (a & 1) << 23 | b << 15 | c << 7 | d >> 1
    for at in range(max(len(code) - 3, 0), len(code) + 1):
        word = 0
        for k in range(at, at + 4):
            word = word << 8 | (code[k] if k < len(code) else 0)
        out[at] = word >> 1 & 0xFFFFFF


@compiled
def _decode_symbols(content: Array, starts: Array, stops: Array, symbols: Array) -> None:
    """Fill the rows of ``symbols`` with the strings of _LANES blocks.

    A block whose string ends earlier gives meaningless bytes from there on.
    """
    state, most, longest = np.zeros(9 * _LANES, np.uint32), 1, 0
    for lane in range(_LANES):
        total, first = 0, starts[lane] + BLOCK_HEADER
        for at in range(first - 256, first):
            total += content[uint64(at)]
        state[_TOTAL + lane], state[_END + lane] = max(total, 1), stops[lane] - first
        state[_LOW + lane] = content[first] >> 1 if first < stops[lane] else 0
        state[_SPAN + lane], state[_SHARE + lane] = 128, 255 << 24
        most, longest = max(most, total), max(longest, stops[lane] - first)
    shares, owner = np.empty((_LANES, 256), np.uint32), np.zeros((_LANES, most), np.uint8)
    ahead = np.empty((_LANES, longest + 1), np.uint32)
    for lane in range(_LANES):
        first = starts[lane] + BLOCK_HEADER
        _tabulate(content[first - 256 : first], shares[lane], owner[lane])
        _look_ahead(content[first : stops[lane]], ahead[lane])
        state[_AHEAD + lane] = ahead[lane, 0]

    for step in range(symbols.shape[1]):
        for lane in range(_LANES):  # arithmetic alone, which vectorises
            # Narrow the range to the last byte's share. That of 255 takes what rounding leaves.
            share, unit = state[_SHARE + lane], state[_UNIT + lane]
            below = uint32((share & 0xFFFF) * unit)
            span = uint32((share >> 16 & 255) * unit)
            span = uint32(state[_SPAN + lane] - below) if share >> 24 == 255 else span
            # Widen it again, by as many bytes of the code as fit.
            bits = uint32(
                24 if span <= 2**7 else 16 if span <= 2**15 else 8 if span <= 2**23 else 0
            )
            low = uint32(uint32(state[_LOW + lane] - below) << bits)
            low = uint32(low | state[_AHEAD + lane] >> uint32(24 - bits))
            span = uint32(span << bits)
            state[_AT + lane] = min(uint32(state[_AT + lane] + (bits >> 3)), state[_END + lane])
            # In doubles, these divisions of whole numbers are exact, and vectorise too.
            parts = float(state[_TOTAL + lane])
            part = max(np.floor(span / parts), 1.0)
            state[_COUNT + lane] = int32(min(low / part, parts - 1))
            state[_LOW + lane], state[_SPAN + lane], state[_UNIT + lane] = low, span, uint32(part)
        for lane in range(_LANES):
            byte = owner[lane, state[_COUNT + lane]]
            symbols[lane, step], state[_SHARE + lane] = byte, shares[lane, byte]
            state[_AHEAD + lane] = ahead[lane, state[_AT + lane]]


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
        _decode_symbols(content, starts, stops, symbols)
        for lane, job in enumerate(group):
            target = out[job.place : job.place + job.length]
            enough = _add_up(symbols[lane, : job.n_symbols], job.skip, job.factor, target)
            counted = content[job.start + BLOCK_HEADER - 256 : job.start + BLOCK_HEADER].any()
            whole[first + lane] = enough and counted
    return whole
