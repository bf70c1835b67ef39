"""Tell from a table's header which columns are coordinates, and what else it says of them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise, permutations, product

from mne_carla._typing import Array
from mne_carla.io.bids._electrodes import METRES

_AXES = ("xyz", "ras", "lps", "123")
_UNITS = {"millimeters": "mm", "millimetres": "mm", "meters": "m", "metres": "m"}
_WORDS = (
    r"(?<![aou])mni|mni(?![a-w])|(?<!alter)native"  # and not those of "insomnia" or "alternative"
    r"|icbm|fsaverage|talairach|tkreg|tkr|coordinates?|coords?|position|voxel|vox|scanner|lps(?=mm)"
)
_OF_POSITIONS = re.compile(r"coord|pos|loc|ras|lps|xyz|mni|fsaverage|lepto|pial|native|vox")
_TEMPLATES = {
    "fsaverage": "fsaverage",
    "fsavg": "fsaverage",
    "talairach": "Talairach",
    "tal": "Talairach",
}

_DIRECTION = re.compile(r"(?i)[(\[][^)\]]*(left|right|erior|\b[lrpais]\b)[^)\]]*[)\]]")
_MNI = {"mni", "icbm", *_TEMPLATES}
_OWN = {"native", "patient", "scanner", "surface", "tkr", "tkreg", "lepto", "pial", "world"}
_HEAD = {"scs", "ctf", "als"}  # x points to the nose, and y to the left ear
# Programs differ on whether such axes point from or to there, and on those of a stereotactic frame.
_AMBIGUOUS = ("las", "lpi", "rai", "leksell")
# Each way to name three axes by their ends. Many are words or leads too, so they need a context.
_CODES = {"".join(code) for ends in product("lr", "ap", "si") for code in permutations(ends)}
_OF_AXES = {"axes", "axis", "orientation", "convention", "system", "space", "frame", "coordinates"}
_MAYBE_TEMPLATE = {"template", "normalized", "normalised", "warped"}
_VOXELS = {"vox", "voxel", "ijk", "crs", "pixel", "pixels", "px", "idx", "indices", "slice"}
_SIGN = re.compile(
    r"(?i)(?P<plus>\+|\bpositive|plus|> ?0)|\bneg|minus|< ?0|\B[-\u2212]|[-\u2212]\B"
)
# Axes that the positions do not have, or no longer have: "converted from LPS", "LPS to world".
_DENIED = re.compile(
    r"(?i)(?<![a-z])(?:from|not?|non|was|were|originally|instead of|than|aus|von|nicht|kein)"
    r"[\W_]+(?:[a-z']+[\W_]+)?(?:lps|scs|ctf)(?![a-z])"
    r"|(?:lps|scs|ctf)[\W_]*(?:to(?![a-z])|2 ?[a-z]|-+>|→)"
)
_REWORDED = {
    # In "left posterior superior temporal gyrus", the words are no axes.
    r"\bl(eft)?\W{1,2}p(osterior)?\W{1,2}s(uperior)?\b"
    r"(?! (?!ax|coord|sys|conv|orient|space|frame|mm)\w)": "LPS",
    r"brainstorm.{0,20}subject coordinate system": "SCS",
    r"(?<![a-z])(?-i:(LPS|SCS)(?=[a-z]{3}))": r"\1 ",  # as in LPScontacts.csv
    r"colin ?27|montreal neurological institute (?=space|coord|template)": " MNI ",
    # A title settles FreeSurfer's two frames only by their whole names, and not if it denies one.
    r"(?<![a-z])(from|not)[\W_]+(?=surface|scanner|tkr)|freesurfer\W*ras": " tkr_scanner ",
    r"surface[\W_]*(?=ras|coord|space)": " tkr ",
    r"(?<![_-])scanner(?![\W_]*(ras|coord|space|frame|\)))": "",
    r"(voxel|slice)s? ?(size|spacing|dim|count|thick)": "",
}
_AFNI = re.compile(r"(?i)\bR\W?L\b.*\bI\W?S\b")  # there, "R-L" means that x grows to the left
_DIRECTIONS = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))


@dataclass(frozen=True)
class Coordinates:
    """The three columns of one set of positions, and the words of titles that may tell more.

    Their space, their axes and their unit are three questions. The titles answer each of those that
    the columns' own names leave open.
    """

    columns: tuple[str, ...]
    titles: frozenset[str] = frozenset()
    doubt: str = ""  # words of a title that speak of the axes, and do not settle them
    remark: str = ""  # a cell elsewhere in the file that names a template

    def titled(self, text: str, others: Iterable["Coordinates"] = ()) -> "Coordinates":
        """Add the words of titles, unless they are about ``others`` in the same table."""
        taken = {word for other in others if other != self for word in other.words}
        if taken & _VOXELS:
            taken |= _VOXELS
        for phrase, word in _REWORDED.items():
            text = re.sub(f"(?i){phrase}", word, text)
        # In a title, "als" is German or a disease.
        titled = replace(self, titles=frozenset(words_of(text)) - taken - {"als"})
        if not titled.frame and (hints := (self.words | titled.titles) & _MAYBE_TEMPLATE):
            titled = replace(titled, remark=min(hints))
        if not self.is_oriented and (code := _other_code(text, self.words) - taken):
            return replace(titled, doubt=min(code).upper())
        denial = _DENIED.search(text)
        doubt = denial[0] if denial and titled.orientations != self.orientations else ""
        return replace(titled, doubt=doubt or ("" if titled.is_oriented else _reversed_axis(text)))

    def checked(
        self, cells: Iterable[str], leads: set[str], others: Iterable["Coordinates"]
    ) -> "Coordinates":
        """Compare with the rest of the file, which may or may not speak of these positions."""
        found, plain = self, replace(self, titles=self.titles - leads, doubt="")
        if plain.orientations != self.orientations:
            found = replace(found, doubt=f"{min(self.titles & leads).upper()}, which is a lead too")
        for cell in cells:
            wider = plain.titled(cell, others)
            wider = replace(wider, titles=wider.titles - leads | self.titles)
            if (wider.orientations or {"ras"}) != (self.orientations or {"ras"}) or (
                wider.doubt and not self.is_oriented
            ):
                found = replace(found, doubt=cell[:80])
            elif wider.frame == "mni" != self.frame:
                found = replace(found, remark=cell[:80])
            elif wider.is_titled_voxels and _OF_POSITIONS.search(cell.lower().replace("vox", "")):
                found = replace(found, titles=found.titles | {"voxel"})
        return found

    @property
    def is_oriented(self) -> bool:
        """Whether their names or titles say which way the axes point."""
        return bool(self.orientations) or self._signs != [1, 1, 1]

    @property
    def words(self) -> set[str]:
        """Those of their names."""
        return {word for name in self.columns for word in words_of(name)}

    @property
    def unit(self) -> str | None:
        """The unit that their names give."""
        units = {_UNITS.get(word, word) for word in self.words} & set(METRES)
        return units.pop() if len(units) == 1 else None

    @property
    def _hints(self) -> set[str]:
        """Their own words if those name a space, and else with the titles'."""
        return self.words if self.words & {*_MNI, *_OWN, *_HEAD} else self.words | self.titles

    @property
    def orientations(self) -> set[str]:
        """The kinds of axes that their own names give, or else the titles."""
        kinds = {"ras": {"ras"}, "lps": {"lps", "dicom"}, "scs": _HEAD}
        kinds |= {code: {code} for code in _AMBIGUOUS}
        own = {kind for kind, words in kinds.items() if words & self.words}
        if all(letter in words_of(bare_name(name)) for letter, name in zip("ras", self.columns)):
            own.add("ras")
        kinds["lps"] = {"lps"}  # in a title, DICOM may as well be the images' format
        titled = {kind for kind, words in kinds.items() if words & self.titles}
        if self.words & {*_MNI, *_OWN}:
            titled -= {"scs"}
        return own or titled

    def to_ras(self, points: Array, source: object) -> Array:
        """Make the axes point right, forward and up."""
        if "dicom" in self.titles and not (self.orientations or self.frame):
            raise ValueError(
                f"The name or a title of {source} says DICOM, which may be the images' format or "
                "their axes. Write LPS or RAS beside it."
            )
        if odd := self.orientations & {*_AMBIGUOUS}:
            raise ValueError(
                f"By its name or titles, {source} has the axes {min(odd).upper()}, which programs "
                "define differently. Export RAS or LPS, or take that word out if it means no axes."
            )
        if len(self.orientations) > 1 or (self.of_head and self.frame == "mni"):
            named = " and ".join(map(str.upper, sorted({*self.orientations, *self._hints & _MNI})))
            raise ValueError(
                f"The name, titles or columns of {source} speak of both {named}, so its axes are "
                "not known. Leave only the right one in them."
            )
        is_swapped = any(
            {*words_of(name)} & {*ways}
            for k, name in enumerate(self.columns)
            for ways in _DIRECTIONS[:k] + _DIRECTIONS[k + 1 :]
        )
        is_unclear = is_swapped or (_AFNI.search(" ".join(self.columns)) and not self.is_oriented)
        if self.doubt or (is_unclear and not self.of_head):
            raise ValueError(
                f"{source} says {self.doubt or ', '.join(self.columns)!r}, so its axes are not "
                "known. Say in the header which they are, as in 'x (LPS)' or 'x (RAS)'."
            )
        return points[:, [1, 0, 2]] * [-1, 1, 1] if self.of_head else points * self._signs

    @property
    def kind(self) -> object:
        """What two sheets must share, to be parts of one list."""
        return frozenset(self.orientations - {"ras"}), self.is_titled_voxels

    @property
    def of_head(self) -> bool:
        """Whether they are in a frame that the nose and the ears set, as Brainstorm's SCS is."""
        return "scs" in self.orientations

    @property
    def _signs(self) -> list[int]:
        words = [words_of(name) for name in self.columns]
        is_lps = "l" in words[0] and "p" in words[1] and "r" not in words[0]
        if "lps" in self.orientations or (is_lps and not _SIGN.search(self.columns[0])):
            return [-1, -1, 1]
        return [_sign(name, *ways) for name, ways in zip(self.columns, _DIRECTIONS)]

    @property
    def has_two_spaces(self) -> bool:
        """Whether both a template and the patient's own space are named."""
        return bool(self._hints & _MNI and self._hints & {*_OWN, "not", "non", "pre"} - {"patient"})

    @property
    def is_voxels(self) -> bool:
        """Whether they count voxels."""
        return bool(self.words & _VOXELS)

    @property
    def is_titled_voxels(self) -> bool:
        """Whether a title says so, and their own names do not deny it."""
        return bool(self.titles & _VOXELS) and not (self.unit or self.is_voxels)

    @property
    def frame(self) -> str | None:
        """The frame that their names give."""
        if self._hints & _MNI:
            return "mni"
        is_surface = self.words & {"surface", "lepto", "pial"} or self._hints & {"tkr", "tkreg"}
        is_scanner = "scanner" in self._hints or "world" in self.words
        return None if bool(is_surface) == is_scanner else "scanner" if is_scanner else "surface"

    @property
    def system(self) -> str | None:
        """The BIDS name of their template, if theirs leave no doubt of it."""
        return next((name for word, name in _TEMPLATES.items() if word in self._hints), None)


def words_of(name: str) -> list[str]:
    """Split a column's name, such as ``MNIx (mm)``, into words in lower case."""
    spaced = re.sub(f"(?i)({_WORDS})", r" \1 ", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", spaced)
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def names_frame(text: str) -> bool:
    """Tell whether a text has a word for axes, voxels or a template."""
    words = {*_MNI, *_HEAD, *_AMBIGUOUS, *_VOXELS, "lps", "ras", "posterior", "left", "brainstorm"}
    return bool(words & {*words_of(text)} or _other_code(text, set()))


def bare_name(name: str) -> str:
    """Give a column's name without remarks in brackets, in lower case."""
    return " ".join(words_of(re.sub(r"\(.*|\[.*", "", name)))


def find_coordinates(header: list[str]) -> list[Coordinates]:
    """Find the sets of three columns whose names differ in their axis alone."""
    by_stem: dict[tuple[str, ...], dict[str, str]] = {}
    for name in header:
        words = words_of(_DIRECTION.sub("", name))
        for k, word in enumerate(words):
            by_stem.setdefault((*words[:k], "", *words[k + 1 :]), {}).setdefault(word, name)
    found = []
    for stem, names in by_stem.items():
        for axes in _AXES:
            counted = axes == "123" and ("4" in names or not _OF_POSITIONS.search(" ".join(stem)))
            if names.keys() >= set(axes) and not counted:
                found.append(Coordinates(tuple(names[axis] for axis in axes)))
    return found


def _other_code(title: str, words: set[str]) -> set[str]:
    """Find unusual axes such as LIA: in the columns' words, or in a title's "axes: LIA"."""
    pairs = pairwise(word for word in words_of(title) if word not in ("is", "are"))
    named = {word for pair in pairs if _OF_AXES & {*pair} for word in pair if word.upper() in title}
    return (words | named) & _CODES - {"ras", "lps", *_AMBIGUOUS}


def _sign(name: str, back: str, on: str) -> int:
    """Tell which way a column points, by a remark such as "R->L" or "left is negative"."""
    name = re.sub("-+>|→", " to ", name)
    for clause in re.split("[,;/]", re.sub(r"^[^(\[]*(?=[(\[])", "", name)):
        ways = {word[0] for word in words_of(clause) if word in (back, on, back[0], on[0])}
        if len(ways) == len(signs := list(_SIGN.finditer(clause))) == 1:
            return -1 if (back[0] in ways) == bool(signs[0]["plus"]) else 1
    if "to" in (words := words_of(name)):
        return -1 if {back, back[0]} & {*words[words.index("to") :]} else 1
    return -1 if back in words and on not in words else 1


def _reversed_axis(text: str) -> str:
    """Find words such as "x: right to left" in a title."""
    sign = r"(?:[+-]|(?:posi|nega)tive (?=[xyz]\b))?"
    rest = rf"(?:(?!{sign}\b[xyz]\b)[^;]){{1,50}}\w*"  # up to the next axis, and no word in half
    for axis, ways in zip("xyz", _DIRECTIONS):
        for clause in re.findall(rf"(?i){sign}\b{axis}\b{rest}", text):
            is_stated = re.search(r"(?i)[:=>+]|\bto\b|ax|positive|negative", clause)
            if is_stated and _sign(clause, *ways) < 0:
                return str(clause).strip(" ,.")
    return ""
