"""Decode the labels and notes of signal files, few of which name their code page."""

import re
from collections.abc import Iterable
from pathlib import Path

from mne.utils import logger

from mne_carla._parameters import spelled

# What is common in each language, in the order of preference. A run of other letters counts against
# the code page, so that Cyrillic does not pass for rare Chinese signs or a row of accents.
_COMMON = {
    "cp1252": r"[µ°±´×\xa0–—‘’“”…€]|(?<![À-ÿ])[ÄÅÆÈÉÖØÜàäåèéöü](?![À-ÿ])"
    r"|(?<=[A-Za-z])[À-ÿœ]{1,2}(?![À-ÿ])|(?<![À-ÿ])[À-ÿœŒ]{1,2}(?=[A-Za-z])",
    "cp1251": r"(?<![A-Za-z])[А-яЁё]+(?![A-Za-z])|[µ°±\xa0–—‘’“”…№]",
    "gbk": r"[\u3000-\u303f\u4e00-\u9fff\uff01-\uff5eμ°±×′’]",
    "cp932": r"[\u3000-\u30ff\u4e00-\u9fff\uff01-\uff5eμ°±×′’]",
}
# Some Chinese and Japanese signs are valid UTF-8 too, for letters of two bytes.
_BY_CHANCE = re.compile(r"[\0-\x7f]*(?![µμ°])[\x80-\u07ff][\0-\u07ff]*")


def until_zero(field: bytes) -> bytes:
    """Cut a field at its first zero, after which recorders leave old bytes, and trim it."""
    return field.partition(b"\0")[0].strip()


class Decoder:
    """Decodes text as UTF-8, or else in the code page ``encoding``.

    Without one, it takes the page that suits the first such texts. It keeps to that, so that a
    contact is spelled alike in the labels and in the notes.
    """

    def __init__(self, encoding: str | None = None) -> None:
        self._page = encoding

    def __call__(self, texts: Iterable[bytes], path: Path) -> list[str]:
        """Decode some texts of a file."""
        texts = list(texts)
        decoded = [_as_utf8(text) for text in texts]
        legacy = [text for text, done in zip(texts, decoded) if done is None]
        page = self._page or max(_COMMON, key=lambda page: _fit(legacy[:1000], page))
        if self._page is None and any(not text.replace(b"\xb5", b"").isascii() for text in legacy):
            self._page = page  # a micro sign alone does not show the language
            logger.info(
                f"The text of {path.name} is read as {page}. If its letters are wrong, name the "
                f"code page with {spelled('encoding')}."
            )
        wide = len("前".encode(page, "ignore")) == 2
        return [
            text.decode(page, "replace")
            if done is None or (wide and _BY_CHANCE.fullmatch(done))
            else done
            for text, done in zip(texts, decoded)
        ]


def _as_utf8(text: bytes) -> str | None:
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        # A field of fixed width may end within a character.
        start = text[: error.start]
        cut = error.reason == "unexpected end of data" and not start.isascii()
        return start.decode() if cut else None


def _fit(texts: list[bytes], page: str) -> float:
    """Give the share of the characters beyond ASCII that are common in a code page's language."""
    text = b"\n".join(texts).decode(page, "replace")
    common = "".join(re.findall(_COMMON[page], text))
    if page == "gbk":  # Japanese decodes in it too, but not to the signs of everyday Chinese
        common = common.encode("gb2312", "ignore").decode("gb2312")
    return len(common) / max(sum(not letter.isascii() for letter in text), 1)
