"""Small files in the clinical systems' own formats, written from their layouts. Data is in µV."""

import struct

import numpy as np

ZONES = "ORDER,LABCOD,NOTE,FLAGS,TRONCA,IMPED_B,IMPED_E,MONTAGE,COMPRESS,AVERAGE,HISTORY,DVIDEO"
ZONES += ",EVENT A,EVENT B,TRIGGER"


def write_micromed(folder, data, names, sfreq, notes=(), cut_at=None):
    zones = {name: bytes(1024) for name in ZONES.split(",")}
    zones["ORDER"] = np.arange(len(names), dtype="<u2").tobytes()
    zones["LABCOD"] = b"".join(
        struct.pack(
            "<2x6s6s5ih8xH", name.encode(), b"G2", 0, 65535, 32768, -32768, 32768, 0, 1
        ).ljust(128, b"\0")
        for name in names
    )
    zones["NOTE"] = b"".join(
        struct.pack("<I40s", round(t * sfreq), text.encode("cp1252")) for t, text in notes
    ) + bytes(44)
    if cut_at:
        zones["TRONCA"] = struct.pack("<4I", 9000, 0, 90000, cut_at) + bytes(16)
    header, start = bytearray(640), 640
    header[64:67], header[128:134], header[175] = b"Doe", bytes([1, 2, 120, 3, 4, 5]), 4
    for k, (name, content) in enumerate(zones.items()):
        struct.pack_into("<8sII", header, 176 + 16 * k, name.ljust(8).encode(), start, len(content))
        start += len(content)
    struct.pack_into("<I4H", header, 138, start, len(names), 2 * len(names), sfreq, 2)
    path = folder / "EEG_12.TRC"
    path.write_bytes(header + b"".join(zones.values()) + (data.T + 32768).astype("<u2").tobytes())
    return path


def write_persyst(folder, data, names, sfreq, notes=()):
    lines = ["[FileInfo]", "File=a.dat", "FileType=Interleaved", f"SamplingRate={sfreq}"]
    lines += ["HeaderLength=0", "Calibration=1", f"WaveformCount={len(names)}", "DataType=0"]
    lines += ["[Patient]", "First=Jane", "Last=Doe", "Sex=f", "Hand=r", "BirthDate=01/02/80"]
    lines += ["TestDate=01/02/2020", "TestTime=10:00:00", "[ChannelMap]"]
    lines += [f"{name}-Ref={k}" for k, name in enumerate(names, start=1)]
    lines += ["[Comments]", *(f"{time},0,0,100,{text}" for time, text in notes)]
    (folder / "a.lay").write_text("\n".join(lines) + "\n")
    data.T.astype("<i2").tofile(folder / "a.dat")
    return folder / "a.dat"


def write_nihon(folder, data, names, sfreq, notes=()):
    """Write the signal and the names of its channels. One step is 0.098 µV."""
    content, version = bytearray(0x17FE + 0x27), b"EEG-1100A V01.00"
    content[:16] = content[0x81:0x91] = version
    content[0x91], content[0x400 + 17], content[0x17FE] = 1, 1, 1
    struct.pack_into("<I", content, 0x92, 0x400)
    struct.pack_into("<I", content, 0x400 + 18, 0x17FE)
    struct.pack_into(
        "<HI6xB", content, 0x17FE + 0x1A, sfreq, 10 * data.shape[1] // sfreq, len(names)
    )
    content += b"".join(bytes([k]) + bytes(9) for k in range(len(names)))
    steps = np.vstack([np.rint(data * 32768 / 3200), np.zeros(data.shape[1])])
    (folder / "a.EEG").write_bytes(content + (steps.T + 32768).astype("<u2").tobytes())
    rows = (f"{k:04}={name}" for k, name in enumerate(names))
    (folder / "a.21E").write_text("\n".join(["[ELECTRODE]", *rows]) + "\n")
    (folder / "a.LOG").write_bytes(version.ljust(0x100, b"\0"))
    return folder / "a.EEG"


def write_blackrock(folder, data, names, sfreq, notes=()):
    size, date = 314 + 66 * len(names), (2020, 2, 0, 2, 10, 0, 0, 0)
    head = struct.pack(
        "<8s2BI16s256s2I8HI",
        b"NEURALCD",
        2,
        3,
        size,
        b"",
        b"",
        30000 // sfreq,
        30000,
        *date,
        len(names),
    )
    ends = (-32767, 32767, -32767, 32767)
    for k, name in enumerate(names):
        head += struct.pack(
            "<2sH16s2B4h16s2IH2IH",
            b"CC",
            k + 1,
            name.encode(),
            1,
            k,
            *ends,
            b"uV",
            300,
            1,
            1,
            250000,
            4,
            1,
        )
    path = folder / "a.ns2"
    path.write_bytes(
        head + struct.pack("<B2I", 1, 0, data.shape[1]) + data.T.astype("<i2").tobytes()
    )
    return path


def write_neuralynx(folder, data, names, sfreq, notes=()):
    kind = [
        ("time", "<u8"),
        ("channel", "<u4"),
        ("rate", "<u4"),
        ("valid", "<u4"),
        ("x", "<i2", 512),
    ]
    for k, (name, signal) in enumerate(zip(names, data)):
        lines = [
            "######## Neuralynx Data File Header",
            '-FileType NCS\n-RecordSize 1044\n-ApplicationName Pegasus "2.1.3"',
            "-TimeCreated 2020/02/01 10:00:00\n-TimeClosed 2020/02/01 10:01:00",
            f"-AcquisitionSystem AcqSystem1 ATLAS\n-SamplingFrequency {sfreq}",
            f"-ADBitVolts 0.000001\n-AcqEntName {name}\n-NumADChannels 1\n-ADChannel {k}",
            "-InputRange 32767\n-InputInverted False",
            "-DSPLowCutFilterEnabled False\n-DSPHighCutFilterEnabled False",
        ]
        records = np.zeros(len(signal) // 512, kind)
        records["time"] = 10**9 + np.arange(len(records)) * 512 * 10**6 // sfreq
        records["channel"], records["rate"], records["valid"] = k, sfreq, 512
        records["x"] = signal.reshape(-1, 512)
        header = "\n".join(lines).replace("\n", "\r\n").encode().ljust(16384, b"\0")
        (folder / f"{name}.ncs").write_bytes(header + records.tobytes())
    return folder
