"""The one parser of the notes that are typed, or written by a stimulator, during a recording."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from mne_carla._logging import listing
from mne_carla._notices import Notice, tell_all
from mne_carla.core.contacts import Layout
from mne_carla.core.names import is_numbered

_UNITS = {
    **dict.fromkeys(["ma", "mamp", "mamps", "milliamp", "milliamps"], ("current", 1e-3)),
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
_CYRILLIC = {"ма": "mA", "мка": "uA", "гц": "Hz", "мкс": "us", "мс": "ms"}
_UNIT = rf"(?P<unit>{'|'.join(sorted(_UNITS, key=len, reverse=True))})(?![a-z\d'])"
_QUANTITY = re.compile(
    r"(?:\b[a-z]{1,9} ?[=:] ?)?"
    # The 4 of "A3,4-2mA" is a contact, and not the start of a range.
    r"(?P<range>(?<![^\s,;(])(?<![a-z']\d,)(?<![a-z']\d\d,)[\d.]+-)?"
    rf"(?P<value>(?<![a-z\d'.])\d*\.?\d+) ?{_UNIT}",
    re.IGNORECASE,
)
_WITH_COMMA = re.compile(rf"(?<![a-z\d'.])(\d+),(\d+)(?= ?{_UNIT})", re.IGNORECASE)
# What stands around a current that was cut out, if that is not the whole of it: another number, as
# in "2 to 3 mA" and "3 mA to 4", the "by" of a step, or a unit that comes before its number.
_JOINED = r"(?:to|and|or|then|bis|à)"
_PART_OF_CURRENT = re.compile(
    rf"(?i)(?<![a-z\d'])[\d.]*\d[^a-z\d|@]*(?:{_JOINED} *)?@"
    rf"|@ *(?:{_JOINED}|[-=]*>|[-/~→]) *\d+(?![\d:])"
    r"|\b(?:hz|[mu]a|by)\b[ =:]*@|[a-z']\d+- @|[a-z] +@[ =:]+[\d.,]+ *(?:\||$)"
)
_STEP = re.compile(r"(?i) \+[\d.,]+ ?[mu]a")  # or a polarity
_CURRENT = " @ "  # takes the place of a current that was read
_COUNT = re.compile(r"(?i)(run|block|trial|site|pair|#|x|[a-z] ?=) ?\d+")
_CALLED_OFF = re.compile(r"(?i)\bnot (done|given|delivered|stimulated)|\bskipped|\bcancell?ed")
_STIMULATION = re.compile(r"e?stim\w*|spes|ccep|relay|trains?|[hl]fs|des|ecs|esm")
_START = {"start", "started", "starting", "begin", "on", "closed", "close", "debut", "début"}
_STOP = {"stop", "stopped", "end", "ended", "off", "done", "finished", "opened", "open", "fin"}
_FILLER = {"from", "to", "at", "of", "and", "run", "block", "trial", "site", "pair", "comment", "x"}
_FILLER |= {"pulse", "pulses", "single", "burst", "biphasic", "monophasic", "alternating"}
_FILLER |= {"repeat", "again"}
_FINDING = re.compile(
    r"(poly)?spik\w*|sei[sz]\w*|sz|crise|anfall|(inter|post|pre)?ictal|ieds?|ads?|(after)?discharges?"
    r"|aura|hfos?|sharp|rhythmic|spread\w*|art[ei]fact\w*|nois[ey]|bad|edge|flat|broken"
    r"|impedances?|photic|responses?|evoked"
)
# Beside a finding, the words that mostly belong to one, and now and then to a stimulation.
_REMARK = re.compile(
    rf"{_FINDING.pattern}|slow\w*|onset|ref|reference|no|not|skip\w*|cancel\w*|after|in"
)
_SEIZURE = re.compile(
    r"s(ei|ie)z(?!e$)\w*|seisur\w*|szs?(on(set)?|off(set)?|start|end)?|ictal|crises?|crisis?"
    r"|convuls\w*|\w*(anf[aä]ll|aanval)\w*|\w*(приступ|发作|發作|発作)\w*"
)
_RETURN = (
    r"(?:gnd|grd|ground|earth|ref|reference|ret|return|case|can|com|common|patch|pad|plate"
    r"|erde|masse|terre)\d?"
)
CODE = re.compile(r"Trigger \d+|(Stimulus|Response)/[SR] *\d+")  # a digital input, as a note
_JOIN = r"[+-]? *(?:->|[-/_&>+]|\b(?:and|to|vs\.?|et|und)\b) *"
_ANY_CONTACT = r"\d*[a-z][a-z']*\d+"
_LONGEST_SITE = 100  # characters
_LONGEST_NOTE = 2000
_LOOKALIKES = str.maketrans("µμ\u2013\u2014\u2212\u2019\u2032`´\u00a0·．，", "uu---'''' ..,")


@dataclass(frozen=True)
class Note:
    """What a note says, in SI units; NaN for what it leaves out.

    ``kind`` is ``"site"`` for one that names stimulated ``contacts``, ``"stop"`` for the end of a
    block, ``"unread"`` for one that looks like stimulation but names no site, and else ``"other"``.
    ``starts`` says that it has a word such as "start". ``plain`` says that all of it was
    understood. One that is not may be a remark, whatever it names.
    """

    kind: str = "other"
    contacts: tuple[str, ...] = ()
    starts: bool = False
    current: float = np.nan
    rate: float = np.nan
    width: float = np.nan
    duration: float = np.nan
    plain: bool = True

    @property
    def sets_current(self) -> bool:
        """Whether it gives a current and names no site, as ``2 mA`` does."""
        return self.kind == "unread" and not np.isnan(self.current)


def read_note(text: str, layout: Layout) -> Note:
    """Find the stimulated contacts, and the current, rate and pulse width, in free text."""
    if contacts := _spell(text, layout):
        return Note("site", contacts)
    if CODE.fullmatch(text) or text in ("stimulation", "electrical_stimulation"):
        return Note()
    text = _tidy(text.translate(_LOOKALIKES))
    if len(text) > _LONGEST_NOTE:
        return Note("unread" if re.search(r"(?i)stim|\d ?[mu]a", text) else "other", plain=False)
    rest, values = _take_quantities(_with_decimal_points(text, layout))
    note = Note("other", (), False, **values, plain=False)
    if re.fullmatch(r"(?i) ?[+-] ?[\d.,]+ ?[mu]a ?", text):  # a step, or a polarity
        return Note("unread", plain=False)
    if set(values) == {"width"} and not any(map(str.isalnum, rest)):
        return replace(note, kind="unread", plain=True)
    worded = any(map(_STIMULATION.fullmatch, _words(rest)))
    hinted = worded or "current" in values or "rate" in values
    contacts, before, after = _take_contacts(rest, layout, hinted)
    first, last = _words(before), _words(after)
    # "A1-2.5mA" may be A1 alone, or A1-A2.
    is_cut = len(contacts) == 1 and re.search(rf"(?i){_contact_pattern(layout)}-\d", text)
    if is_cut or (hinted and _CALLED_OFF.search(after)):
        return Note("unread", plain=False)
    if _PART_OF_CURRENT.search(_COUNT.sub("x", f"{before}|{after}")) or _STEP.search(text):
        note = replace(note, current=np.nan)
    if hinted and "ccep" not in first and _unknown(first) == {"in"}:  # "stim in A1-A2"
        first = [word for word in first if word != "in"]
    # "Spikes at A1-A2 after 3 mA" is a remark, and "A1-A2 3 mA, no AD" is a stimulation.
    stated = "current" in values or any(map(_STIMULATION.fullmatch, first))
    if any(map(_REMARK.fullmatch, first if stated and contacts else first + last)):
        doubtful = _may_be_stimulation(first if contacts else first + last, contacts, values)
        # "2 mA, no AD" is a step of a ramp.
        step = "current" in values and not contacts and not {"at", "after"} & {*first}
        doubtful |= step and ("no" in first or text.lstrip()[:1].isdecimal())
        doubtful |= step and not any(
            map(_FINDING.fullmatch, first)
        )  # "increase in current to 4 mA"
        return replace(note, kind="unread") if doubtful else Note()
    words = {*first, *last}
    unknown = _unknown(words)
    if not unknown and re.search(_ANY_CONTACT, f"{before} {after}", re.I):
        unknown = set() if re.search(r"(?i)(run|block|trial|x)\d", before + after) else {"contact"}
    if _STOP & (set(first) if unknown and contacts else words) and not _START & words:
        if hinted or not unknown:
            return replace(note, kind="stop", contacts=contacts)
        return Note()
    # Without a site, a number or a question mark may be an attempt at one.
    note = replace(note, plain=not unknown and bool(contacts or not re.search(r"[\d?]", rest)))
    if _names_others(f"{before} {after}", layout) and not any(map(_REMARK.fullmatch, last)):
        others = _unknown(_words(re.sub(_contact_pattern(layout), " ", before + after, flags=re.I)))
        hinted |= bool(contacts) and others <= {"and"}  # two sites, and nothing else
        contacts, note = (), replace(note, plain=False)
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


def mentions_current(text: str) -> bool:
    """Tell whether a note has a number with a current's unit, be it clear or not."""
    return bool(re.search(r"(?i)\d ?([muµμ]|milli)a", text))


def mentions_seizure(text: str) -> bool:
    """Tell whether a note has a word for a seizure, be it in a code such as ``Sz_on`` or SzOn."""
    text = re.sub(r"(?i)inter[\W_]?ictal", " ", text)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text)
    words = re.findall(r"[^\W\d_]{1,40}", f"{text} {spaced}".lower())
    return any(map(_SEIZURE.fullmatch, words))


def is_return(name: str) -> bool:
    """Tell the name of a return electrode, against which one contact is stimulated."""
    return bool(re.fullmatch(_RETURN, name, re.IGNORECASE))


def unread_notes(notes: Iterable[tuple[str, float | None]], layout: Layout) -> list[Notice]:
    """Find the notes whose site or current is not clear. Each has its onset, if known."""
    first = {str(text): onset for text, onset in reversed(list(notes))}
    found, examples = [], listing(layout.ch_names, 3)
    for text, onset in reversed(first.items()):
        note = read_note(text, layout)
        if note.kind == "unread":
            found.append(Notice.of("note_unread", quote=repr(text), onset=onset, examples=examples))
        elif note.kind == "site" and np.isnan(note.current) and mentions_current(text):
            found.append(Notice.of("note_current_unclear", quote=repr(text), onset=onset))
    return found


def warn_unread(texts: Iterable[str], layout: Layout) -> None:
    """Warn of the names of events that look like stimulation but name no site."""
    tell_all(unread_notes(((text, None) for text in texts), layout))


def _spell(text: str, layout: Layout) -> tuple[str, ...]:
    """Read a text that is a site and nothing else."""
    if len(text := text.strip()) > _LONGEST_SITE:
        return ()
    contacts = layout.spell(text)
    if len(contacts) == 2 and is_return(contacts[1]) and not is_numbered(contacts[1]):
        return contacts[:1]
    # One contact must be spelled exactly, or the trigger "S  1" would name the contact S1.
    return contacts if len(contacts) == 2 or contacts == (text,) else ()


def _tidy(text: str) -> str:
    """Write digits and units in ASCII, and shorten the runs through which a search would crawl."""
    text = re.sub(r"(?![0-9])\d", lambda digit: str(unicodedata.decimal(digit[0])), text)
    text = re.sub(r"[А-я]+", lambda word: _CYRILLIC.get(word[0].lower(), word[0]), text)
    text = re.sub(r"\d{20,}|[^\W\d]{40,}", " ? ", text)
    return re.sub(r"([\W_]{8})[\W_]+([\W_]{8})", r"\1\2", re.sub(r"\s+", " ", text))


def _words(text: str) -> list[str]:
    """List the words. One Latin letter is none, but one character of another script may be."""
    words = re.findall(r"(?<![^\W_])[^\W\d_]+", text.lower())
    return [word for word in words if len(word) > 1 or not word.isascii()]


def _unknown(words: Iterable[str]) -> set[str]:
    return {w for w in set(words) - _START - _STOP - _FILLER if not _STIMULATION.fullmatch(w)}


def _may_be_stimulation(
    words: list[str], contacts: tuple[str, ...], values: dict[str, float]
) -> bool:
    """Tell the seeming remarks that must not go unmentioned, as "stim after pause A1-A2" is."""
    verbs = [word != "ccep" and bool(_STIMULATION.fullmatch(word)) for word in words]
    if "current" in values:
        if any(map(_FINDING.fullmatch, words)):
            return bool(contacts) and any(verbs)
        return bool(contacts) or any(verbs)
    return bool(contacts) and any(verbs[:1])


def _with_decimal_points(text: str, layout: Layout) -> str:
    """Rewrite ``2,5 mA`` as ``2.5 mA``, unless the 2 belongs to the site, as in ``A1-2,5mA``."""
    own = rf"(?<![a-z']){_contact_pattern(layout)}"

    def rewrite(match: re.Match[str]) -> str:
        head = text[max(match.start() - _LONGEST_SITE, 0) : match.start()]
        if contact := re.search(rf"{own}[-/,&>+\\]+$", head, re.I):
            partner = rf"(?:{own}[+,]? *|{own}(?:-ref)?{_JOIN}|{_ANY_CONTACT}{_JOIN})$"
            if not re.search(partner, head[: contact.start()], re.I):
                return match[0]
        if re.search(r"(?i)(?:\bn ?=|\bx) ?$", head):  # a count of pulses
            return match[0]
        # A list of values, as in "1,2,3 mA", is no more one value than a range is.
        listed = not contact and re.search(r"(?<![^\s;(])\d+,$", head)
        thousands = len(match[2]) == 3 and match["unit"].lower().startswith("u")
        return match[1] + ("-" if listed else "" if thousands else ".") + match[2]

    text = re.sub(r"(?i)(?<![^\s=:;,(])1/(?=\d+ ?hz)", "1-", text)  # a fraction, or two rates
    text = re.sub(r"(?i)(?<=[\s=:])([1-9])[ .](\d{3} ?u[as])", r"\1\2", text)
    return _WITH_COMMA.sub(rewrite, re.sub(r"(?i)(?<=\s),(?=\d+ ?ma)", "0,", text))


def _take_quantities(text: str) -> tuple[str, dict[str, float]]:
    """Cut out the numbers that have a unit. A range, or two values of a kind, is unknown."""
    found: dict[str, set[float]] = {}
    for match in _QUANTITY.finditer(text):
        name, factor = _UNITS[match["unit"].casefold()]
        value = round(float(match["value"]) * factor, 12)
        if name == "width" and value > 0.01:
            name = "duration"
        found.setdefault(name, set()).update({value, np.nan} if match["range"] else {value})
    values = {name: seen.pop() if len(seen) == 1 else np.nan for name, seen in found.items()}

    def gap(match: re.Match[str]) -> str:
        return _CURRENT if _UNITS[match["unit"].casefold()][0] == "current" else " | "

    return _QUANTITY.sub(gap, text.replace("@", " ")), values


def _contact_pattern(layout: Layout) -> str:
    """Match a contact of a recorded lead, in any case and with any zeros or a space."""
    leads = sorted(filter(None, layout.lead_names), key=len, reverse=True)
    spellings = (re.escape(lead.translate(_LOOKALIKES)) for lead in leads)
    choices = "|".join(re.sub("'$", "['p]", lead) for lead in spellings) or "(?!)"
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
    alone = rf"(?!{_JOIN}[\w?])"
    rules.append(rf"({own}) ?- ?{_RETURN}{alone}")
    if hinted:  # a contact need not be recorded to be stimulated
        rules += [
            rf"({own}){_JOIN}{_RETURN}{alone}",
            rf"{_RETURN}[+-]? ?[-/] ?({own}){alone}",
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
            # A space before a lone contact's number is too common in prose, as in "a 3".
            clear = _RETURN in rule or " " not in names[0]
            if len(names) == 2 or (layout.find(names[0]) and clear):
                contacts = tuple(layout.find(name) or name for name in names)
                return contacts, text[: match.start()], text[match.end() :]
    return (), text, ""
