"""Finds a patient's identity, as DICOM headers give it, in a description or a path."""

import re
from typing import NamedTuple

_NUMBER_OR_DATE = r"\d{6,}|\d{1,4}([-./])\d{1,2}\1\d{2,4}"


class Patient(NamedTuple):
    name: str
    id: str
    born: str

    def struck_from(self, text: str) -> str:
        text = re.sub(_NUMBER_OR_DATE, "…", text)
        for word in re.findall(r"[^\W_]{2,}", " ".join(self)):
            text = re.sub(re.escape(word), "…", text, flags=re.IGNORECASE)
        return text

    def is_named_in(self, text: str) -> bool:
        """By name, hospital number or date of birth. A study's code such as sub-01 is no name."""
        parts = [part for part in re.split(r"[\^=,\s]", self.name) if not re.search(r"\d", part)]
        # A short name counts only as a whole word: Li is in "clinic".
        marks = [
            word if len(word) > 4 else rf"(?<![a-z]){word}(?![a-z])"
            for word in re.findall(r"[^\W_]{2,}", " ".join(parts))
        ]
        marks += re.findall(r"\d{5,}", " ".join(self))
        return any(re.search(mark, text, re.IGNORECASE) for mark in marks)
