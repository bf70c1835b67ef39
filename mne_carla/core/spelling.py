"""Spell the names of contacts in ASCII."""

import re
import unicodedata
from collections.abc import Iterable

from anyascii import anyascii
from mne.utils import logger

from mne_carla.core.names import parse_name

_NARROW = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}


class PlainSpelling:
    """Spells leads in ASCII, which other programs need, alike in labels and in notes."""

    def __init__(self, names: Iterable[str]) -> None:
        leads = dict.fromkeys(parse_name(part)[0] for name in names for part in name.split("-"))
        taken = {lead.casefold() for lead in leads if lead.isascii()}
        self.leads: dict[str, str] = {}
        for lead in (lead for lead in leads if not lead.isascii()):
            plain = re.sub(r"[^\w' +.]", "", anyascii(lead).replace("`", "'")) or "x"
            while plain.casefold() in taken:  # as for the leads O and Ö
                plain += "x"
            taken.add(plain.casefold())
            self.leads[lead] = plain

    def of_name(self, name: str) -> str:
        """Spell a channel's or a lead's name."""
        return "-".join(self._replace(part, "") for part in name.split("-"))

    def in_note(self, text: str) -> str:
        """Spell the contacts in a note, and leave its other words."""
        return self._replace(composed(text), r"(?=[ _]?\d)", " ")

    def tell(self) -> None:
        """Say how the leads are spelled, if any has changed."""
        if pairs := [f"{lead} is {plain}" for lead, plain in self.leads.items()]:
            logger.info(f"In plain letters: {', '.join(pairs)}")

    def _replace(self, text: str, before: str, apart: str = "") -> str:
        for lead in sorted(self.leads, key=len, reverse=True):
            plain, pattern = self.leads[lead], re.escape(lead) + before
            exact = any(
                other != lead and other.casefold() == lead.casefold() for other in self.leads
            )
            # A note's word may end in a lead's letter. Chinese and Japanese set no words apart.
            start = r"(?<![A-Za-zÀ-\u052f])" if apart else ""
            text = re.sub(start + pattern, plain, text, flags=0 if exact else re.IGNORECASE)
        return text


def composed(text: str) -> str:
    """Join letters with their accents, and narrow the wide characters of Asian keyboards."""
    return unicodedata.normalize("NFC", text).translate(_NARROW)
