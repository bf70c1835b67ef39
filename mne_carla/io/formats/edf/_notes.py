"""The time-stamped lists in which EDF+ and BDF+ keep the records' times and the notes."""

import re
from dataclasses import dataclass

_NUMBER = rb"(?:\d{1,12}(?:[.,]\d*)?|\.\d+)"
_TIME = re.compile(rb" *([+-]%s)(?:\x15\+?(%s)?)? *" % (_NUMBER, _NUMBER))


@dataclass(frozen=True)
class Entry:
    """A note with its times on the file's clock. One without text is the stamp of a record."""

    onset: float
    duration: float
    text: bytes


def read_entries(content: bytes) -> list[Entry]:
    """Read what a signal of annotations holds in one record. A list without a time is skipped."""
    entries = []
    for listed in filter(None, content.rstrip(b"\0").split(b"\0")):
        first, *fields = listed.removesuffix(b"\x14").split(b"\x14")
        if not (time := _TIME.fullmatch(first)):
            continue
        # Nihon Kohden's exporter leaves out the zeros between a record's stamp and its notes.
        run_on, fields = fields[:1] == [b""], fields or [b""]
        for k, field in enumerate(fields):
            later = _TIME.fullmatch(field) if run_on and any(fields[k + 1 : k + 2]) else None
            if later:
                time = later
            elif field or not k:
                onset, duration = (float((x or b"0").replace(b",", b".")) for x in time.groups())
                entries.append(Entry(onset, duration, field.strip()))
    return entries
