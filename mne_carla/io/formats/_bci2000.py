"""BCI2000's ``.dat`` files, versions 1.0 and 1.1."""

import re
from pathlib import Path
from urllib.parse import unquote_to_bytes

import numpy as np

from mne_carla._typing import Array
from mne_carla.io._text import read_start
from mne_carla.io.formats._frames import FramedSignal, read_array
from mne_carla.io.formats._signal import Reading, checked_rate, clock_at, damaged, header_number

MAGIC = (b"BCI2000V=", b"HeaderLen=")
_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_STATE = re.compile(rb"(\S+) +(\d{1,2}) +\d+ +(\d{1,6}) +([0-7])")
_PARAMETER = re.compile(rb"\S+ +(\w+) +(\w+)=(.*)")
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)(.*)", re.ASCII)
_INTERNAL_STATES = re.compile(r"Running|Recording|(Source|Stimulus)Time|__pad\d*")
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3}


class Bci2000Signal(FramedSignal):
    """The channels, and after them each state as a trigger channel."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self._decoder = path, reading.decode
        line = read_start(path, 256).partition(b"\n")[0].decode("latin-1")
        about = {key.lower(): value for key, value in re.findall(r"(\w+)= *(\S+)", line)}
        length, n_channels, n_bytes = (
            int(header_number(path, key, about.get(key.lower()) or about.get(f"{key.lower()}gth")))
            for key in ("HeaderLen", "SourceCh", "StatevectorLen")
        )
        kind = _TYPES.get(about.get("dataformat", "int16"))
        if kind is None or length < 1 or not (0 < n_channels < 2**16 and 0 <= n_bytes < 2**16):
            raise damaged(path, "its first line does not describe its samples")
        self.frame = np.dtype([("counts", kind, (n_channels,)), ("states", "u1", (n_bytes,))])
        lines = read_array(path, np.uint8, length, 0).tobytes().splitlines()
        self.set_one_block(length, reading.allow_truncated)
        found = filter(None, (_PARAMETER.fullmatch(line.strip()) for line in lines))
        self._parameters = {m[2].decode(): (m[1], m[3].split(b" //")[0].split()) for m in found}

        rate, unit = self._quantities("SamplingRate", 1)[0]
        self.sfreq = checked_rate(path, rate * _HERTZ.get(unit.lower(), np.nan))
        names = self._values("ChannelNames")[:n_channels]
        names += [""] * (n_channels - len(names))
        names = [name or f"Ch{k}" for k, name in enumerate(names, start=1)]
        gains, units = zip(*self._quantities("SourceChGain", n_channels))
        zeros = np.array([zero for zero, _ in self._quantities("SourceChOffset", n_channels)])
        self._states = self._read_states(lines, n_bytes)
        n_states = len(self._states)
        self.describe(
            [*names, *self._states],
            [unit or "µV" for unit in units] + [""] * n_states,
            np.append(gains, np.ones(n_states)),
            np.append(-zeros * gains, np.zeros(n_states)),
        )
        self.ch_types[n_channels:] = ["stim"] * n_states
        stored = re.findall(r"\d{1,4}", " ".join(self._values("StorageTime")))
        self.clock = clock_at(0, *map(int, stored)) if len(stored) == 6 else []
        del self._parameters  # they hold the patient's name

    def _values(self, name: str) -> list[str]:
        """Give a parameter's values, without its default and its range; empty if it is missing."""
        kind, words = self._parameters.get(name, (b"", []))
        if kind.endswith(b"list") and words:
            labelled = re.match(rb"[{\[]([^}\]]*)[}\]](.*)", b" ".join(words))
            if labelled:
                words = labelled[2].split()[: len(labelled[1].split())]
            else:
                count = header_number(self.path, f"length of {name}", words[0].decode("latin-1"))
                words = words[1:][: max(int(count), 0)]
        else:
            words = words[:1]
        texts = (b"" if w == b"%" else unquote_to_bytes(w.replace(b"%%", b"%25")) for w in words)
        return self._decoder((text.replace(b"\0", b"") for text in texts), self.path)

    def _quantities(self, name: str, count: int) -> list[tuple[float, str]]:
        """Give so many numbers of a parameter, each with its unit if it has one."""
        values = self._values(name)[:count]
        if len(values) < count:
            raise damaged(self.path, f"its {name} has {len(values)} values, not {count}")
        parts = [m.groups() if (m := _QUANTITY.fullmatch(v)) else (v, "") for v in values]
        return [(header_number(self.path, name, number), unit) for number, unit in parts]

    def _read_states(self, lines: list[bytes], n_bytes: int) -> dict[str, tuple[int, int]]:
        """Give each state's first bit in the state vector, and its number of bits."""
        states = {}
        for match in filter(None, (_STATE.fullmatch(line.strip()) for line in lines)):
            name, n_bits = match[1].decode("latin-1"), int(match[2])
            first = 8 * int(match[3]) + int(match[4])
            if first + n_bits > 8 * n_bytes:
                raise damaged(self.path, f"its state {name!r} lies outside the state vector")
            if n_bits and not _INTERNAL_STATES.fullmatch(name):
                states[name] = first, n_bits
        return states

    def counts(self, frames: Array, rows: Array) -> Array:
        """Take some channels and states out of frames."""
        n_channels, states = frames["counts"].shape[1], list(self._states.values())
        out = np.empty((len(rows), len(frames)))
        with np.errstate(invalid="ignore"):
            out[rows < n_channels] = frames["counts"].T[rows[rows < n_channels]]
        for k in np.flatnonzero(rows >= n_channels):
            first, n_bits = states[rows[k] - n_channels]
            own = frames["states"][:, first // 8 : (first + n_bits + 7) // 8]
            bits = np.unpackbits(own, axis=1, bitorder="little")[:, first % 8 :][:, :n_bits]
            out[k] = bits @ 2.0 ** np.arange(n_bits)
        return out
