"""The one parser of the notes that are typed, or written by a stimulator, during a recording."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from mne_carla._logging import listing, warn
from mne_carla.core.contacts import Layout

_UNITS = {
    "ma": ("current", 1e-3),
    "ua": ("current", 1e-6),
    "hz": ("rate", 1.0),
    "pps": ("rate", 1.0),
    "us": ("width", 1e-6),
    "usec": ("width", 1e-6),
    "ms": ("width", 1e-3),
    "msec": ("width", 1e-3),
    "s": ("duration", 1.0),
    "sec": ("duration", 1.0),
}
# A comma is a decimal mark only in a number that stands apart: "A1-2,5mA" has 5 mA.
_QUANTITY = re.compile(
    r"(?:\b[a-z]{1,9} ?[=:] ?)?(?P<range>(?<![^\s,;(])[\d.]+-)?"
    r"(?P<value>(?<![^\s=:(_])\d+,\d+|(?<![a-z\d'.])\d*\.?\d+) ?"
    rf"(?P<unit>{'|'.join(sorted(_UNITS, key=len, reverse=True))})(?![a-z\d'])",
    re.IGNORECASE,
)
_STIMULATION = re.compile(r"e?stim\w*|spes|ccep|relay|trains?|[hl]fs|des|ecs|esm")
_START = {"start", "started", "starting", "begin", "on", "closed", "close", "debut", "début"}
_STOP = {"stop", "stopped", "end", "ended", "off", "done", "finished", "opened", "open", "fin"}
_FILLER = {"from", "to", "at", "of", "and", "run", "block", "trial", "site", "pair", "comment", "x"}
_FILLER |= {"pulse", "pulses", "single", "burst", "biphasic", "monophasic", "alternating"}
_FILLER |= {"repeat", "again"}
_REMARK = re.compile(
    r"(poly)?spik\w*|sei[sz]\w*|sz|crise|anfall|(inter|post|pre)?ictal|ieds?|ads?|(after)?discharges?"
    r"|aura|hfos?|sharp|slow\w*|rhythmic|onset|spread\w*|art[ei]fact\w*|nois[ey]|bad|edge|flat|broken"
    r"|impedances?|ref"
    r"|reference|photic|no|not|skip\w*|cancel\w*|after|in|responses?|evoked"
)
_CODE = re.compile(r"(Stimulus|Response)/[SR] *\d+")  # BrainVision's name for a trigger
_JOIN = r"[+-]? *(?:->|[-/_&>+]|\b(?:and|to|vs\.?|et|und)\b) *"
_ANY_CONTACT = r"\d*[a-z][a-z']*\d+"
_LOOKALIKES = str.maketrans("µμ\u2013\u2014\u2212\u2019\u2032`\u00a0", "uu---''' ")


@dataclass(frozen=True)
class Note:
    """What a note says, in SI units; NaN for what it leaves out.

    ``kind`` is ``"site"`` for one that names stimulated ``contacts``, ``"stop"`` for the end of a
    block, ``"unread"`` for one that looks like stimulation but names no site, and else ``"other"``.
    ``starts`` says that it has a word such as "start".
    """

    kind: str = "other"
    contacts: tuple[str, ...] = ()
    starts: bool = False
    current: float = np.nan
    rate: float = np.nan
    width: float = np.nan
    duration: float = np.nan


def read_note(text: str, layout: Layout) -> Note:
    """Find the stimulated contacts, and the current, rate and pulse width, in free text."""
    if contacts := _spell(text, layout):
        return Note("site", contacts)
    if _CODE.fullmatch(text) or text in ("stimulation", "electrical_stimulation"):
        return Note()
    rest, values = _take_quantities(text.translate(_LOOKALIKES))
    note = Note("other", (), False, **values)
    worded = any(map(_STIMULATION.fullmatch, _words(rest)))
    hinted = worded or "current" in values or "rate" in values
    contacts, before, after = _take_contacts(rest, layout, hinted)
    first, last = _words(before), _words(after)
    # "Spikes at A1-A2 after 3 mA" is a remark, and "A1-A2 3 mA, no AD" is a stimulation.
    stated = "current" in values or any(map(_STIMULATION.fullmatch, first))
    if any(map(_REMARK.fullmatch, first if stated and contacts else first + last)):
        return Note()
    words = {*first, *last}
    unknown = {w for w in words - _START - _STOP - _FILLER if not _STIMULATION.fullmatch(w)}
    if not unknown and re.search(_ANY_CONTACT, f"{before} {after}", re.I):
        unknown = set() if re.search(r"(?i)(run|block|trial|x)\d", before + after) else {"contact"}
    if _STOP & (set(first) if unknown and contacts else words) and not _START & words:
        if hinted or not unknown:
            return replace(note, kind="stop", contacts=contacts)
        return Note()
    if _names_others(f"{before} {after}", layout) and not any(map(_REMARK.fullmatch, last)):
        contacts = ()
    elif not contacts:  # a tag of MNE's, as in "left/A1-A2"
        contacts = next((pair for part in text.split("/") if (pair := _spell(part, layout))), ())
        unknown = set()
    elif "/" in text and any(_spell(part, layout) for part in text.split("/")):
        unknown = set()
    note = replace(note, starts=bool(_START & words))
    if contacts and (hinted or not unknown):
        return replace(note, kind="site", contacts=contacts)
    bare = len(_words(text)) < 2 and not re.search(r"\d", text)  # an event name such as "stim"
    return replace(note, kind="unread") if contacts or (hinted and not bare) else Note()


def warn_unread(texts: Iterable[str], layout: Layout) -> None:
    """Warn of the notes that look like stimulation but name no site."""
    unread = [repr(str(t)) for t in dict.fromkeys(texts) if read_note(t, layout).kind == "unread"]
    if unread:
        warn(
            f"The notes {listing(unread, 5)} look like stimulation, but no site can be read from "
            "them, so their contacts are not known to be stimulated. Write them like 'A1-A2 3 mA', "
            f"with the names of the channels ({listing(layout.ch_names, 3)})."
        )


def _spell(text: str, layout: Layout) -> tuple[str, ...]:
    """Read a text that is a site and nothing else."""
    contacts = layout.spell(text)
    # One contact must be spelled exactly, or the trigger "S  1" would name the contact S1.
    return contacts if len(contacts) == 2 or contacts == (text.strip(),) else ()


def _words(text: str) -> list[str]:
    return re.findall(r"(?<![^\W_])[^\W\d_]{2,}", text.lower())


def _take_quantities(text: str) -> tuple[str, dict[str, float]]:
    """Cut out the numbers that have a unit. A range, or two values of a kind, is unknown."""
    found: dict[str, set[float]] = {}
    for match in _QUANTITY.finditer(text):
        name, factor = _UNITS[match["unit"].lower()]
        value = round(float(match["value"].replace(",", ".")) * factor, 12)
        if name == "width" and value > 0.01:
            name = "duration"
        found.setdefault(name, set()).update({value, np.nan} if match["range"] else {value})
    values = {name: seen.pop() if len(seen) == 1 else np.nan for name, seen in found.items()}
    return _QUANTITY.sub(" ; ", text), values


def _contact_pattern(layout: Layout) -> str:
    """Match a contact of a recorded lead, in any case and with any zeros or a space."""
    leads = sorted(filter(None, layout.lead_names), key=len, reverse=True)
    choices = "|".join(re.escape(lead.translate(_LOOKALIKES)) for lead in leads) or "(?!)"
    return rf"(?:{choices})[ _]?\d+"


def _names_others(text: str, layout: Layout) -> bool:
    pattern = _contact_pattern(layout).replace("[ _]?", "")
    found = re.findall(rf"(?<![a-z\d']){pattern}(?![a-z\d])", text, re.I)
    return any(layout.find(name) for name in found)


def _take_contacts(text: str, layout: Layout, hinted: bool) -> tuple[tuple[str, ...], str, str]:
    """Find the first site, and give the text before and after it."""
    own, start, end = _contact_pattern(layout), r"(?<![a-z\d'])", r"(?![a-z\d]|\.\d)"
    rules = [
        rf"({own})(?:-ref)?(?:{_JOIN}|[+,]? *)(?:(?:s?eeg|pol) )?({own})(?:-ref)?",
        rf"({own})(?:{_JOIN}|[,:=\\ ] *)(\d+)",
    ]
    if hinted:  # a contact need not be recorded to be stimulated
        rules += [
            rf"({own}|{_ANY_CONTACT}){_JOIN}({own}|{_ANY_CONTACT})",
            rf"({own})(?!{_JOIN}[\w?]|\W*\d)",
        ]
    for rule in rules:
        if match := re.search(start + rule + end, text, re.I):
            names = list(match.groups())
            if names[-1].isdecimal():
                head = names[0].rstrip("0123456789")
                digits = names[0].removeprefix(head)
                # The second number may give only the last digits: T101-02.
                long = len(digits) > 2 and len(names[1]) < len(digits)
                number = digits[: -len(names[1])] + names[1] if long else names[1]
                if not 0 < abs(int(number) - int(digits)) <= 1 + hinted:
                    continue  # a range of contacts
                names[1] = head + number
            if len(names) == 2 or (layout.find(names[0]) and " " not in names[0]):
                contacts = tuple(layout.find(name) or name for name in names)
                return contacts, text[: match.start()], text[match.end() :]
    return (), text, ""
