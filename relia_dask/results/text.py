"""Numbers and users' text as they are shown to people."""

import math
import re
from decimal import Decimal


def printable(text: object) -> str:
    """Without the characters that would steer a terminal or reorder a line."""
    return re.sub("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "\ufffd", str(text))


def number(value: float, digits: int = 4) -> str:
    """A dash stands for a number that could not be had."""
    return "-" if math.isnan(value) else f"{value + 0.0:.{digits}g}"


def probability(value: float) -> str:
    return number(value) if value in (0, 1) or math.isnan(value) else f"{value:.3e}"


def with_error(value: float, error: float) -> str:
    """With digits down to the error's first, so that rounding does not take the value outside its error."""
    if math.isnan(value) or math.isnan(error):
        return number(value)
    digits = Decimal(value).adjusted() - Decimal(error).adjusted() + 1 if value and error else 4
    return f"{number(value, min(max(digits, 4), 15))} ± {number(error, 2)}"
