"""XML, with no entity expanded and nothing fetched."""

import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from tmsnet.errors import InputError
from tmsnet.io._tables.numbers import parse_number


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def parse_xml(text: str, name: str) -> Element:
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text), forbid_dtd=True)
    except DefusedXmlException as error:
        raise InputError(
            f"{name} declares XML entities or a DTD, which tmsnet does not read. Use the file as "
            "the device exported it."
        ) from error
    except ParseError as error:
        raise InputError(f"{name} is truncated or damaged XML ({error}). Copy it again.") from error


def xml_number(text: str | None, name: str, what: str) -> float:
    """A coordinate, which is NaN for a point that was not measured."""
    if (text or "").strip().casefold() == "nan":
        return float("nan")
    value = parse_number((text or "").replace(",", "."))
    if value is None:
        raise InputError(f"{name}: {what} is {text!r}, not a number. Export the file again.")
    return value
