"""What a user should know or check, as records. ``notices.toml`` has their words."""

import hashlib
import json
import logging
import re
import statistics
import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.resources import files
from typing import Any, Self

from mne_carla._logging import collect_warnings, counted, listing, logger, warn
from mne_carla._parameters import advice, shell_word, spelled

STOP, CHECK, CHECKED = "stop", "check", "checked"
OTHER = "other"  # the code of a warning that came as a sentence, as from another package
_PATHS = ("file", "other_file")  # the values that are paths
_MAX_NAMES = 40  # in a list
_MERGES: dict[str, Any] = {"sum": sum, "min": min, "max": max, "median": statistics.median}
_JOINS = {"all": ", ", "lines": "; "}
_PART = re.compile(r"\[\[(.*?)\]\]|\{([^{}]+)\}")


@cache
def catalogue() -> dict[str, dict[str, str]]:
    """Read the words of each code."""
    kinds = tomllib.loads(files(__package__).joinpath("notices.toml").read_text(encoding="utf-8"))
    return {code: kinds.get(kind.get("like"), {}) | kind for code, kind in kinds.items()}


@dataclass(frozen=True)
class Notice:
    """One finding: its code, the values for its words, and what it concerns.

    ``onset`` and ``duration`` are in seconds of the recording. ``title`` is the site's name for a
    reader, if that has a condition. ``checked`` says that a user has looked and is content.
    """

    code: str
    values: dict[str, Any] = field(default_factory=dict)
    site: str | None = None
    channel: str | None = None
    onset: float | None = None
    duration: float | None = None
    title: str | None = None
    checked: bool = False

    @classmethod
    def of(cls, code: str, **given: Any) -> Self:
        """Make one from keywords, of which those that are no field are its values."""
        places = {key: given.pop(key, None) for key in ("site", "channel", "onset", "duration")}
        paths = {key: str(given[key]) for key in _PATHS if key in given}
        return cls(code, given | paths, **places)

    @property
    def level(self) -> str:
        """Whether to stop, or to check, or whether that was done."""
        return CHECKED if self.checked else catalogue()[self.code].get("level", CHECK)

    @property
    def end(self) -> float:
        """The end of the time that it concerns."""
        return (self.onset or 0.0) + (self.duration or 0.0)

    @property
    def id(self) -> str:
        """A name that it keeps across reruns, as long as it says the same."""
        content = [self.code, self.site, self.channel, self.onset, self.duration, self.values]
        text = json.dumps(content, sort_keys=True, default=lambda value: value.item())
        rounded = json.loads(text, parse_float=lambda number: f"{float(number):.4g}")
        # The letter keeps a spreadsheet from taking it for a number.
        return "n" + hashlib.sha256(repr(rounded).encode()).hexdigest()[:9]

    @property
    def subject(self) -> tuple[str, str | None, str | None]:
        """What it is about, by which to tell that another step has said the same."""
        return self.code, self.site and self.site.partition("/")[0], self.channel

    def clause(self) -> "Worded":
        """Say what was found, without the site or a separate remedy."""
        return Worded.of(clause_of([self]), [self])

    def storable(self, scrub: Callable[[str], str]) -> Self:
        """Leave out the text of any note, and pass whatever may hold a path through ``scrub``."""
        values = {
            key: scrub(value) if key in (*_PATHS, "detail", "error") else value
            for key, value in self.values.items()
            if key != "quote"
        }
        return replace(self, values=values)


class Worded(str):
    """A text that keeps the notices from which it was made, so that nothing need parse it."""

    notices: Sequence[Notice] = ()

    @classmethod
    def of(cls, text: str, notices: Sequence[Notice]) -> Self:
        """Attach notices to a text."""
        worded = cls(text)
        worded.notices = notices
        return worded


def notices_in(texts: Iterable[str]) -> list[Notice]:
    """Give the notices of some warnings. A plain sentence becomes one of the code ``other``."""
    return [
        notice
        for text in texts
        for notice in getattr(text, "notices", None) or [Notice(OTHER, {"detail": str(text)})]
    ]


def distinct(notices: Iterable[Notice]) -> list[Notice]:
    """Leave out repeats."""
    return list({repr(notice): notice for notice in notices}.values())


def with_checks(notices: Iterable[Notice], checked: Collection[str]) -> list[Notice]:
    """Mark those as checked that have some ids. One that says to stop must be corrected."""
    return [
        replace(n, checked=True) if n.level == CHECK and n.id in checked else n for n in notices
    ]


def for_channels(code: str, channels: Iterable[Any], **values: Any) -> list[Notice]:
    """Make a notice for each of some channels."""
    return [Notice.of(code, channel=str(name), **values) for name in channels]


def tell(code: str, **values: Any) -> None:
    """Warn of one notice."""
    tell_all([Notice.of(code, **values)])


def tell_channels(code: str, channels: Iterable[Any], **values: Any) -> None:
    """Warn once of some channels, if there are any."""
    tell_all(for_channels(code, channels, **values))


def tell_all(notices: Iterable[Notice]) -> None:
    """Warn once for each group of notices."""
    for group in grouped(notices):
        warn(Worded.of(word(group), group))


@contextmanager
def collect_notices() -> Iterator[list[Notice]]:
    """Gather the notices of the block's warnings in a list, which is filled when it ends."""
    found: list[Notice] = []
    try:
        with collect_warnings(min(logger.getEffectiveLevel(), logging.WARNING)) as texts:
            yield found
    finally:
        found.extend(distinct(notices_in(texts)))


def grouped(notices: Iterable[Notice]) -> list[list[Notice]]:
    """Put together those that one sentence can tell, the gravest first."""
    groups: dict[Any, list[Notice]] = {}
    for notice in notices:
        fields = (match[2] for match in _PART.finditer(catalogue()[notice.code]["text"]))
        values = (notice.values.get(name) for name in fields if name)
        texts = [value for value in values if isinstance(value, str)]
        groups.setdefault((notice.level, notice.code, not notice.site, *texts), []).append(notice)
    return sorted(groups.values(), key=lambda group: [STOP, CHECK, CHECKED].index(group[0].level))


def _site_names(notices: Sequence[Notice]) -> str:
    names = dict.fromkeys(notice.title or notice.site for notice in notices if notice.site)
    return listing(names, separator=separator(notices))


def separator(notices: Sequence[Notice]) -> str:
    """Give what stands between their sites, whose titles have commas of their own."""
    return "; " if any(notice.title for notice in notices) else ", "


def clause_of(group: Sequence[Notice]) -> str:
    """Say what one of `grouped` has found, without a lead or a separate remedy."""
    return _fill(catalogue()[group[0].code]["text"], group, str, _site_names)


def word(
    group: Sequence[Notice],
    escape: Callable[[str], str] = str,
    name_sites: Callable[[Sequence[Notice]], str] = _site_names,
) -> str:
    """Say in full what one of `grouped` has found, where, and what to do."""
    first, kind = group[0], catalogue()[group[0].code]
    template = " ".join(filter(None, [kind["text"], kind.get("remedy")]))
    if first.site and "{site}" not in template:
        is_clause = first.clause()[:1].islower()
        template = kind.get("lead", "At {site}, " if is_clause else "At {site}: ") + template
    text = _fill(template, group, escape, name_sites)
    return f"T{text[1:]}" if text.startswith("the ") else text  # a file that must go unnamed


def exceptions(notices: Iterable[Notice]) -> list[str]:
    """Say for a methods paragraph where the method could not be followed, checked or not."""

    def count_sites(group: Sequence[Notice]) -> str:
        return counted(len({notice.site for notice in group}), "site")

    groups = grouped(replace(n, checked=False) for n in notices if "method" in catalogue()[n.code])
    return [_fill(catalogue()[own[0].code]["method"], own, str, count_sites) for own in groups]


def _fill(
    template: str,
    group: Sequence[Notice],
    escape: Callable[[str], str],
    name_sites: Callable[[Sequence[Notice]], str],
) -> str:
    """Fill in a template, as the head of ``notices.toml`` describes."""
    template = re.sub(r"<<(.*?)\|(.*?)>>", lambda match: advice(match[1], match[2]), template)
    pieces, parts = _PART.split(template), []
    for text, repeated, name in zip(pieces[::3], pieces[1::3], pieces[2::3]):
        parts.append(escape(text))
        if repeated:
            items = (_fill(repeated, [notice], escape, name_sites) for notice in group)
            parts.append(separator(group).join(dict.fromkeys(filter(None, items))))
        else:
            parts.append(name_sites(group) if name == "site" else escape(_merged(name, group)))
    return " ".join("".join([*parts, escape(pieces[-1])]).split()).replace(" ,", ",")


def _merged(name: str, group: Sequence[Notice]) -> str:
    """Write one value of several notices."""
    if name.startswith("--"):
        return spelled(name[2:].replace("-", "_"))
    name, _, form = name.partition(":")
    found = [value for notice in group if (value := _value(notice, name)) is not None]
    if found and not any(isinstance(value, str | list | tuple) for value in found):
        for word, merge in _MERGES.items():
            if form.startswith(word):
                return format(merge(found), form.removeprefix(word))
        low, high = min(found), max(found)
        if "/" in form:
            return f"{_range(low, high, '')} {form.split('/')[high != 1]}"
        return _range(low, high, form)
    items = (item for value in found for item in ([value] if isinstance(value, str) else value))
    names = dict.fromkeys(items)
    if form == "words":
        return " ".join(advice(repr(name), shell_word(name)) for name in names)
    return _JOINS[form].join(map(str, names)) if form in _JOINS else listing(names, _MAX_NAMES)


def _value(notice: Notice, name: str) -> Any:
    if name in ("when", "span"):
        if notice.onset is None:
            return None
        start, end = f"{notice.onset:.0f}", f"{notice.end:.0f}"
        return f"at {start} s" if name == "when" else f"from {start} to {end} s"
    return notice.channel if name == "channel" else notice.values.get(name)


def _range(low: float, high: float, form: str) -> str:
    return " to ".join(dict.fromkeys(format(value, form) for value in (low, high)))
