"""Small files in the clinical systems' own formats, written from their layouts.

Every writer takes whole microvolts, and gives the path to read. ``notes`` are (stored second,
text), and ``pauses`` are (stored sample, seconds). Each recording starts at 10:00:00.
"""

import itertools
import struct
from urllib.parse import quote_from_bytes

import numpy as np
import pytest

ZONES = "ORDER,LABCOD,NOTE,FLAGS,TRONCA,IMPED_B,IMPED_E,MONTAGE,COMPRESS,AVERAGE,HISTORY,DVIDEO"
ZONES += ",EVENT A,EVENT B,TRIGGER"
START = 36000  # s of the day


def on_the_clock(second, pauses, sfreq):
    return second + sum(length for sample, length in pauses if sample <= round(second * sfreq))


def blocks_of(data, pauses, sfreq):
    """Yield each unbroken block's first stored sample, its second on the clock, and its data."""
    for first, last in itertools.pairwise([0, *(sample for sample, _ in pauses), data.shape[1]]):
        yield first, on_the_clock(first / sfreq, pauses, sfreq), data[:, first:last]


def stale(text, width):
    """Fill a field as recorders do, which leave old bytes after the zero."""
    assert len(text) <= width
    return (text + b"\0" + b"\xa7old" * width)[:width]


def write_edf(
    folder,
    data,
    names,
    sfreq,
    notes=(),
    pauses=(),
    page="utf-8",
    *,
    width=2,
    record=None,
    run_on=False,
    name="a",
    start=START,
    ends=None,
    unit=b"uV",
    filters=b"",
):
    """Write EDF+, or BDF+ with a ``width`` of 3. ``run_on`` leaves out the zeros between notes."""
    record, top = record or sfreq, 2 ** (8 * width - 1)
    lists = []
    for first in range(0, data.shape[1], record):
        parts = [b"+%.6f\x14\x14" % on_the_clock(first / sfreq, pauses, sfreq)]
        parts += [
            b"+%.6f\x14%s\x14" % (on_the_clock(t, pauses, sfreq), text.encode(page))
            for t, text in notes
            if first <= t * sfreq < first + record
        ]
        lists.append((b"" if run_on else b"\0").join(parts) + b"\0")
    room, kind = max(map(len, lists)) // width + 1, b"EDF" if width == 2 else b"BDF"
    hours, minutes, seconds = start // 3600, start // 60 % 60, start % 60
    fixed = [
        (b"0" if width == 2 else b"\xffBIOSEMI", 8),
        *[(b"X F X Jane_Doe", 80), (b"Startdate X X X X", 80), (b"01.02.20", 8)],
        *[
            (b"%02d.%02d.%02d" % (hours, minutes, seconds), 8),
            (b"%d" % (256 * len(names) + 512), 8),
        ],
        *[(kind + (b"+D" if pauses else b"+C"), 44), (b"%d" % len(lists), 8)],
        *[(b"%g" % (record / sfreq), 8), (b"%d" % (len(names) + 1), 4)],
    ]
    counts = [b"%d" % -top, b"%d" % (top - 1)]
    physical = [b"%g" % end for end in ends] if ends else counts
    signals = [
        [label.encode(page), b"", unit, *physical, *counts, filters, b"%d" % record, b""]
        for label in names
    ]
    signals.append([kind + b" Annotations", b"", b"", *counts, *counts, b"", b"%d" % room, b""])
    content = b"".join(text.ljust(size) for text, size in fixed)
    for column, size in zip(zip(*signals), (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        content += b"".join(text.ljust(size) for text in column)
    for k, listed in enumerate(lists):
        values = np.ascontiguousarray(data[:, k * record : (k + 1) * record], "<i4")
        content += values.view("u1").reshape(-1, 4)[:, :width].tobytes()
        content += listed.ljust(room * width, b"\0")
    path = folder / f"{name}.{kind.decode().lower()}"
    path.write_bytes(content)
    return path


def write_micromed(folder, data, names, sfreq, notes=(), pauses=(), page="cp1252", *, against=None):
    """The table of inputs is in reverse, as the order of the channels is a table of its own."""
    zones = {name: bytes(1024) for name in ZONES.split(",")}
    zones["ORDER"] = np.arange(len(names), dtype="<u2")[::-1].tobytes()
    ends = (0, 65535, 32768, -32768, 32768)
    zones["LABCOD"] = b"".join(
        struct.pack(
            "<2x6s6s5ih5H", name.encode(page), other.encode(), *ends, 0, 150, 1, 200, 2, 1
        ).ljust(128, b"\0")
        for name, other in list(zip(names, against or ["G2"] * len(names)))[::-1]
    )
    zones["NOTE"] = b"".join(
        struct.pack("<I40s", round(t * sfreq), text.encode(page)) for t, text in notes
    ) + bytes(44)
    if pauses:
        parts = [(round(time * sfreq), first) for first, time, _ in blocks_of(data, pauses, sfreq)]
        zones["TRONCA"] = np.array([*parts, (0, 0)], "<u4").tobytes()
    header, start = bytearray(640), 640
    header[64:67], header[128:134], header[175] = b"Doe", bytes([1, 2, 120, 10, 0, 0]), 4
    for k, (name, content) in enumerate(zones.items()):
        struct.pack_into("<8sII", header, 176 + 16 * k, name.ljust(8).encode(), start, len(content))
        start += len(content)
    struct.pack_into("<I4H", header, 138, start, len(names), 2 * len(names), sfreq, 2)
    path = folder / "EEG_12.TRC"
    path.write_bytes(header + b"".join(zones.values()) + (data.T + 32768).astype("<u2").tobytes())
    return path


def write_persyst(folder, data, names, sfreq, notes=(), pauses=(), page="utf-8", *, plain=False):
    """Unless ``plain``, the map is out of order, and the samples have 32 bits and a header."""
    skipped, kind = (0, 0) if plain else (10, 7)
    lines = ["[FileInfo]", "File=a.dat" if plain else r"File=E:\EEG\A.DAT", "FileType=Interleaved"]
    lines += [f"SamplingRate={sfreq}", f"HeaderLength={skipped}", "Calibration=0.5"]
    lines += [f"WaveformCount={len(names)}", f"DataType={kind}"]
    lines += ["[Patient]", "First=Jane", "Last=Doe", "Sex=f", "Hand=r", "BirthDate=01/02/80"]
    lines += ["TestDate=01/02/2020", "TestTime=10:00:00", "[ChannelMap]"]
    lines += [f"{name}-Ref={k}" for k, name in enumerate(names, start=1)][:: 1 if plain else -1]
    lines += ["[Comments]", *(f"{time},0,0,100,{text}" for time, text in notes), "[SampleTimes]"]
    lines += [f"{first}={START + time:.3f}" for first, time, _ in blocks_of(data, pauses, sfreq)]
    (folder / "a.lay").write_bytes("\r\n".join(lines).encode(page))
    counts = (2 * data.T).astype("<i2" if plain else "<i4")
    (folder / "a.dat").write_bytes(bytes(skipped) + counts.tobytes())
    return folder / "a.dat"


def write_nihon(
    folder, data, names, sfreq, notes=(), pauses=(), page="utf-8", *, extended=False, codes=None
):
    """One step is 0.098 µV. The ``extended`` layout is that of the EEG-1200A."""
    device = b"EEG-1200A V01.00" if extended else b"EEG-1100A V01.00"
    codes = codes or [k + (300 if extended else 104) for k in range(len(names))]

    def frames(part):
        counts = np.vstack([np.rint(part * 32768 / 3200), np.zeros(part.shape[1])])
        return (counts.T + 32768).astype("<u2").tobytes()

    content = bytearray(0x17FE)
    content[:16] = content[0x81:0x91] = device
    struct.pack_into("<BI", content, 0x91, 1, 0x400)
    content[0x411] = len(pauses) + 1
    for k, (_, time, part) in enumerate(blocks_of(data, pauses, sfreq)):
        part, own = (np.zeros((1, sfreq)), [0]) if extended else (part, codes)
        struct.pack_into("<I", content, 0x412 + 20 * k, len(content))
        date = bytes.fromhex(f"20020110{int(time) // 60:02}{int(time) % 60:02}")
        content += struct.pack(
            "<B19x6sHI6xB", 1, date, sfreq, 10 * part.shape[1] // sfreq, len(own)
        )
        content += b"".join(struct.pack("<B9x", code) for code in own) + frames(part)
    if extended:
        struct.pack_into("<I", content, 0x3EE, first := len(content))
        content += struct.pack("<17xBI18x", 1, first + 40)
        content += struct.pack("<17xB2xI16x", 1, first + 80)
        content += struct.pack("<68xH2x", len(codes))
        content += b"".join(struct.pack("<H8x", code) for code in codes) + frames(data)
    (folder / "a.EEG").write_bytes(content)
    rows = (f"{code:04}={name}" for code, name in zip(codes, names))
    (folder / "a.21E").write_bytes("\r\n".join(["[ELECTRODE]", *rows, ""]).encode(page))

    log, entries = bytearray(device.ljust(0x400, b"\0")), [b"", b""]
    log[0x91] = 1
    for time, text in notes:
        clock, encoded = b"00%02d%02d" % divmod(int(time), 60), text.encode(page)
        entries[0] += struct.pack("20s25s", encoded[:20], clock)
        entries[1] += struct.pack("20s4x21s", encoded[20:], b"%06d" % round(time % 1 * 1e6))
    for number, listed in zip((0, 22), entries):
        struct.pack_into("<I", log, 0x92 + 20 * number, len(log))
        log += struct.pack("<x16sxBx", device, len(notes)) + listed
    (folder / "a.LOG").write_bytes(log)
    return folder / "a.EEG"


def write_blackrock(
    folder, data, names, sfreq, notes=(), pauses=(), page="utf-8", *, version=2, plain=False
):
    """Version 4 stands for 3 on a precise clock, with a packet for each frame."""
    stamp, ticks = "I" if version == 2 else "Q", 10**9 if version == 4 else 30000
    magic = b"NEURALCD" if version == 2 else b"BRSMPGRP"
    size, date = 314 + 66 * len(names), (2020, 2, 0, 1, 10, 0, 0, 0)
    content = struct.pack("<8s2BI272x", magic, min(version, 3), 3 * (version == 2), size)
    content += struct.pack("<2I8HI", 30000 // sfreq, ticks, *date, len(names))
    for k, name in enumerate(names):
        label = name.encode(page) if plain else stale(name.encode(page), 16)
        content += struct.pack("<2sH16s2B4h", b"CC", k + 1, label, 1, k, -32764, 32764, -8191, 8191)
        content += struct.pack("<16s2IH2IH", b"uV", 300, 1, 1, 200000, 4, 1)
    for _, time, part in blocks_of(data, pauses, sfreq):
        for k, packet in enumerate(part.T[:, None] if version == 4 else [part.T]):
            content += struct.pack(
                f"<B{stamp}I", 1, round((7 + time + k / sfreq) * ticks), len(packet)
            )
            content += (4 * packet).astype("<i2").tobytes()
    (folder / "a.ns2").write_bytes(content)
    events = struct.pack("<8sB3x3I312x", b"NEURALEV", min(version, 3), 336, 108, ticks)
    events += struct.pack(f"<{stamp}H", 5, 3).ljust(108, b"\7")  # a spike
    for time, text in notes:
        when = round((7 + on_the_clock(time, pauses, sfreq)) * ticks)
        events += (struct.pack(f"<{stamp}H6x", when, 0xFFFF) + text.encode(page)).ljust(108, b"\0")
    (folder / "a.nev").write_bytes(events)
    return folder / "a.ns2"


def write_neuralynx(
    folder, data, names, sfreq, notes=(), pauses=(), page="utf-8", *, first=0.0, tag=""
):
    """Inputs are inverted, as they are by default. A block's last record is partly filled."""

    def header(*lines):
        common = ['-ApplicationName Pegasus "2.1.3"', "-TimeCreated 2020/02/01 10:00:00"]
        lines = [
            "######## Neuralynx Data File Header",
            *common,
            "-TimeClosed 2020/02/01 10:09:00",
            *lines,
        ]
        return "\r\n".join(lines).encode(page).ljust(16384, b"\0")

    for k, name in enumerate(names):
        content = header(
            *("-FileType NCS", "-RecordSize 1044", "-AcquisitionSystem AcqSystem1 ATLAS"),
            *(f"-SamplingFrequency {sfreq}", "-ADBitVolts 0.0000005", f"-AcqEntName {name}"),
            *("-NumADChannels 1", f"-ADChannel {k}", "-InputRange 16384", "-InputInverted True"),
            *("-DSPLowCutFilterEnabled True", "-DspLowCutFrequency 0.3"),
            *("-DSPHighCutFilterEnabled True", "-DspHighCutFrequency 200"),
        )
        for _, time, part in blocks_of(data, pauses, sfreq):
            for start in range(0, part.shape[1], 512):
                counts = (-2 * part[k, start : start + 512]).astype("<i2")
                stamp = 10**9 + round(1e6 * (first + time + start / sfreq))
                content += struct.pack("<Q3I1024s", stamp, k, sfreq, len(counts), counts.tobytes())
        (folder / f"CSC{k:03}{tag}.ncs").write_bytes(content)
    if notes:
        content = header("-FileType Event", "-RecordSize 184", "-AcqEntName Events")
        for time, text in notes:
            stamp = 10**9 + round(1e6 * (first + on_the_clock(time, pauses, sfreq)))
            content += struct.pack("<6xQh40x128s", stamp, 4, stale(text.encode(page), 128))
        (folder / f"Events{tag}.nev").write_bytes(content)
    return folder


def write_bci2000(
    folder, data, names, sfreq, notes=(), pauses=(), page="utf-8", *, kind="int16", states=None
):
    """``states`` maps a name to its first bit, its number of bits, and its values."""
    states, count = {"Running": (0, 1, 1), "SourceTime": (1, 16, 999), **(states or {})}, len(names)
    gains, zeros = 0.5 / (1 + np.arange(count) % 2), np.arange(count)
    labels = " ".join(f"in{k}" for k in range(count))
    lines = ["[ State Vector Definition ]"]
    lines += [f"{name} {n} 0 {first // 8} {first % 8}" for name, (first, n, _) in states.items()]
    lines += [
        "[ Parameter Definition ]",
        f"Source:Signal%20Properties float SamplingRate= {sfreq / 1e3}kHz 256Hz % % // the rate",
        f"Source list ChannelNames= {count} "
        + " ".join(quote_from_bytes(n.encode(page)) for n in names),
        f"Source floatlist SourceChOffset= {{ {labels} }} {' '.join(map(str, zeros))} 0 % %",
        f"Source floatlist SourceChGain= {count} {' '.join(f'{g}muV' for g in gains)} 1 % %",
        "Storage string SubjectName= Doe Name % % // who",
        "Storage string StorageTime= 2020-02-01T10:00:00 % % % // when",
    ]
    first = (
        f"BCI2000V= 1.1 HeaderLen= ###### SourceCh= {count} StatevectorLen= 7 DataFormat= {kind}"
    )
    header = "\r\n".join([first, *lines, "", ""])
    frames = np.zeros(data.shape[1], [("counts", kind, (count,)), ("states", "u1", (7,))])
    frames["counts"] = data.T / gains + zeros
    vector = np.zeros(data.shape[1], "<u8")
    for bit, _, values in states.values():
        vector |= np.asarray(values, "<u8") << np.uint64(bit)
    frames["states"] = vector.view("u1").reshape(-1, 8)[:, :7]
    path = folder / "S001R01.dat"
    path.write_bytes(header.replace("######", f"{len(header):6}").encode() + frames.tobytes())
    return path


def write_nicolet(folder, data, names, sfreq, notes=(), pauses=(), page="utf-8"):
    lines = ["start_ts=2020-02-01 10:00:00.000", f"num_samples={data.shape[1]}"]
    lines += [f"sample_freq={sfreq}", "conversion_factor=0.25", f"num_channels={len(names)}"]
    lines += [
        f"elec_names=[{','.join(names)}]",
        "pat_id=1",
        "adm_id=2",
        "rec_id=3",
        "sample_bytes=2",
    ]
    (folder / "a.head").write_bytes("\n".join([*lines, ""]).encode(page))
    (4 * data.T).astype("<i2").tofile(folder / "a.data")
    return folder / "a.data"


def write_brainvision(folder, data, names, sfreq, notes=(), pauses=(), page="utf-8"):
    common = ["[Common Infos]", "Codepage=UTF-8", "DataFile=a.eeg"]
    header = ["Brain Vision Data Exchange Header File Version 1.0", *common, "MarkerFile=a.vmrk"]
    header += ["DataFormat=BINARY", "DataOrientation=MULTIPLEXED", f"NumberOfChannels={len(names)}"]
    header += [f"SamplingInterval={1e6 / sfreq}", "[Binary Infos]", "BinaryFormat=INT_16"]
    header += ["[Channel Infos]", *(f"Ch{k}={n},,0.5,µV" for k, n in enumerate(names, start=1))]
    marks = [f"New Segment,,{first + 1},1,0" for first, *_ in blocks_of(data, pauses, sfreq)]
    marks += [
        "Comment,{},{},1,0".format(text.replace(",", r"\1"), round(t * sfreq) + 1)
        for t, text in notes
    ]
    markers = ["Brain Vision Data Exchange Marker File, Version 1.0", *common, "[Marker Infos]"]
    markers += [f"Mk{k}={mark}" for k, mark in enumerate(marks, start=1)]
    for name, lines in (("a.vhdr", header), ("a.vmrk", markers)):
        (folder / name).write_text("\n".join([*lines, ""]), encoding="utf-8")
    (2 * data.T).astype("<i2").tofile(folder / "a.eeg")
    return folder / "a.eeg"


def write_mef(folder, data, names, sfreq, notes=(), pauses=(), page="utf-8", *, records=()):
    path, first = folder / "a.mefd", (18293 * 86400 + START) * 10**6
    session = pytest.importorskip("pymef.mef_session").MefSession(str(path), "", new_session=True)
    about = {"sampling_frequency": sfreq, "units_conversion_factor": 1, "units_description": b"uV"}
    for number, (stored, time, part) in enumerate(blocks_of(data, pauses, sfreq)):
        span = [first + round(1e6 * t) for t in (time, time + part.shape[1] / sfreq)]
        own = about | {"start_sample": stored}, {"recording_time_offset": 0}
        for name, values in zip(names, part):
            session.write_mef_ts_segment_metadata(name, number, "", "", *span, *own)
            session.write_mef_ts_segment_data(name, number, "", "", 256, values.astype("int32"))
    records = [*records, *({"type": "Note", "time": time, "text": text} for time, text in notes)]
    if records:
        times = [first + round(1e6 * on_the_clock(r["time"], pauses, sfreq)) for r in records]
        stamped = [record | {"time": time} for record, time in zip(records, times)]
        session.write_mef_records("", "", first, span[1], 0, stamped)
    return path
