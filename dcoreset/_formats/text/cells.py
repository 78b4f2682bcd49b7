"""What a cell's bytes mean: a number, a time, a missing value or text."""

import re
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

from dcoreset._system.notices import Notice

MISSING = (
    *("", "NA", "N/A", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "NaT", "NULL", "None", "nil"),
    *("missing", "\\N", "-", "--", "–", "—", "?", ".", "-1.#IND", "1.#QNAN"),
)
# Python's re and Arrow's RE2 both read these patterns, as bytes and in any letter case.
_SPACE = r"(?:\s|\xc2?\xa0|\xe2\x80\xaf)"  # with the no-break ones
_MINUS = r"\xe2\x88\x92"  # the typographic one


def _whole_cell(pattern: str) -> re.Pattern[bytes]:
    return re.compile(f"(?i)^{_SPACE}*(?:{pattern}){_SPACE}*$".encode())


def _number(decimal: str, thousands: str) -> re.Pattern[bytes]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:[{thousands}']|\xc2?\xa0|\xe2\x80\xaf)\d{{3}})+"
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return _whole_cell(rf"(?:[-+]|{_MINUS})?(?:{digits}|inf|infinity|nan)")


ABSENT = _whole_cell("|".join("".join(f"\\x{b:02x}" for b in word.encode()) for word in MISSING))
CODE = _whole_cell(r"0\d+|\+\d{8,}")  # IDs, postcodes and telephone numbers
TRUTH = _whole_cell("true|false")
# As pandas, Python and databases write them, and as ISO 8601 does. No sum overflows nanoseconds.
DURATIONS = (
    _whole_cell(
        r"(?:(?P<days>-?\d{1,5}) days?,? ?)?(?:(?P<clock_sign>[-+]?)(?P<hours>\d{1,5}):"
        r"(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d)(?:\.(?P<fraction>\d{1,9}))?)?"
    ),
    _whole_cell(
        r"(?P<sign>-?)P(?:(?P<days>-?\d{1,5})D)?(?:T(?:(?P<hours>\d{1,5})H)?"
        r"(?:(?P<minutes>\d{1,6})M)?(?:(?P<seconds>\d{1,8})(?:\.(?P<fraction>\d{1,9}))?S)?)?"
    ),
)
_DATE = _whole_cell(r"\d{4}-\d\d-\d\d")
_TIME = _whole_cell(r"\d{4}-\d\d-\d\d(?:[T ]\d\d[-+:.\dZ]*(?: UTC)?)?")
_DEBIT = _whole_cell(r"\([\d.,]+\)|[\d.,]+-")  # as accountants write; refused, not left out
# By decimal mark, and by whether the other mark may stand between thousands.
_NUMBERS = {
    (decimal, grouped): _number(decimal, other + " " if grouped else "")
    for decimal, other in (".,", ",.")
    for grouped in (False, True)
}
_FOREIGN = re.compile("[\udc80-\udcff]")  # the bytes that are no UTF-8, as Python escapes them
_OTHER_SCRIPT = re.compile("[\udc80-\udcff]{3}")  # Western words have two accents in a row at most


class Kind(StrEnum):
    """What most of the first rows show a column to hold."""

    EMPTY = "nothing"
    INTEGER = "integers"
    NUMBER = "numbers"
    TRUTH = "true or false"
    CODE = "digits kept as text, like 00012"  # these are summarized only if they are chosen
    DATE = "dates"
    TIME = "times"
    DURATION = "durations"
    TEXT = "text"

    @property
    def is_numeric(self) -> bool:
        return self not in (Kind.DATE, Kind.TIME, Kind.DURATION, Kind.TEXT)


def is_number(cell: bytes) -> bool:
    """Whether it is a number with either decimal mark."""
    return bool(_NUMBERS[".", True].match(cell) or _NUMBERS[",", True].match(cell))


def is_value(cell: bytes) -> bool:
    return (is_number(cell) or bool(TRUTH.match(cell))) and not ABSENT.match(cell)


def is_word(cell: bytes) -> bool:
    return not is_value(cell) and not ABSENT.match(cell)


def kind_of(cells: Iterable[bytes]) -> Kind:
    """A column is of numbers if half its values are, so that a bad cell cannot make it text."""
    values = [cell for cell in cells if not ABSENT.match(cell)]
    if not values:
        return Kind.EMPTY
    if 2 * sum(1 for cell in values if is_number(cell) or _DEBIT.match(cell)) >= len(values):
        if any(map(CODE.match, values)):
            return Kind.CODE
        return Kind.NUMBER if re.search(b"[.,A-Za-z]", b"".join(values)) else Kind.INTEGER
    others = {TRUTH: Kind.TRUTH, _DATE: Kind.DATE, _TIME: Kind.TIME}
    if re.search(rb"\d", values[0]):  # each part of a duration is optional, but PT is a country
        others |= dict.fromkeys(DURATIONS, Kind.DURATION)
    for pattern, kind in others.items():
        if 2 * sum(1 for cell in values if pattern.match(cell)) > len(values):
            return kind
    return Kind.TEXT


class Notation(NamedTuple):
    """How a file writes numbers."""

    decimal: str
    grouped: bool = False  # whether the other mark is known to stand between thousands

    @classmethod
    def detect(cls, cells: Iterable[bytes], sep: bytes) -> "Notation | None":
        """From the cells that only one notation can read. Those like 1,234 decide nothing.

        Semicolons go with decimal commas, so there 1.234 is as doubtful as 1,234 is anywhere, and
        the notation is None until some number has a mark.
        """
        marked = [cell for cell in cells if b"." in cell or b"," in cell]
        point, comma = ({cell for cell in marked if _NUMBERS[m, True].match(cell)} for m in ".,")
        if point != comma:
            decimal = "." if len(point) >= len(comma) else ","
            return cls(decimal, not all(map(_NUMBERS[decimal, False].match, point ^ comma)))
        if sep == b";" and all(b"." in cell for cell in point):
            return cls(",") if point else None
        return cls(".")

    @property
    def pattern(self) -> re.Pattern[bytes]:
        return _NUMBERS[self]


def decoded(cells: Sequence[bytes], label: str) -> tuple[list[str], list[Notice]]:
    """The text of cells. Bytes that are no UTF-8 are taken as Western if they look so."""
    fix = "its encoding with encoding= (--encoding), such as 'cp1252', 'cp1251' or 'gbk'"
    escaped, texts = [cell.decode(errors="surrogateescape") for cell in cells], []
    for cell, text in zip(cells, escaped, strict=True):
        western = _FOREIGN.sub(lambda m: bytes([ord(m[0]) % 256]).decode("cp1252", "replace"), text)
        if _OTHER_SCRIPT.search(text) or western.count("\ufffd") > text.count("\ufffd"):
            raise ValueError(f"The text {cell[:40]!r} of {label} is not UTF-8. Name {fix}.")
        texts.append(western)
    guess = "The text of <first> is not UTF-8, and was read as Windows-1252 (Western)."
    return texts, [Notice(f"{guess} To be sure of it, name {fix}.", int(texts != escaped), label)]
