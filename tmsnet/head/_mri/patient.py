"""Finds a patient's identity, as DICOM headers give it, in a description."""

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
