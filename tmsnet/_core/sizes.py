"""Refusal of the sizes in `tmsnet.limits`."""

from tmsnet.errors import LimitError


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise LimitError(f"{count:,} {what} is past tmsnet's limit of {limit:,}. Use fewer.")
