"""What a cell's bytes mean: a number, a missing value or text."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from dcoreset._system.notices import warn

MISSING = (
    *("", "NA", "N/A", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "NaT", "NULL", "None", "nil"),
    *("missing", "\\N", "-", "--", "–", "—", "?", ".", "-1.#IND", "1.#QNAN"),
)
# Python's re and Arrow's RE2 both read these patterns, as bytes and in any letter case.
_SPACE = r"(?:\s|\xc2?\xa0|\xe2\x80\xaf)"  # with the no-break ones
_MINUS = r"\xe2\x88\x92"  # the typographic one
_MISSING = "|".join("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in MISSING)


def _whole_cell(pattern: str) -> re.Pattern[bytes]:
    return re.compile(f"(?i)^{_SPACE}*(?:{pattern}){_SPACE}*$".encode())


def _number(decimal: str, thousands: str) -> re.Pattern[bytes]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:[{thousands}']|\xc2?\xa0|\xe2\x80\xaf)\d{{3}})+"
    digits = rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
    return _whole_cell(rf"(?:[-+]|{_MINUS})?(?:{digits}|inf|infinity|nan)")


is_missing = _whole_cell(_MISSING).match
is_code = _whole_cell(r"0\d+|\+\d{8,}").match  # IDs, postcodes and telephone numbers
_DEBIT = _whole_cell(r"\([\d.,]+\)|[\d.,]+-")  # as accountants write; refused, not left out
_TRUTH = _whole_cell("true|false")
# By decimal mark, and by whether the other mark may stand between thousands.
_NUMBERS = {
    (decimal, grouped): _number(decimal, other + " " if grouped else "")
    for decimal, other in (".,", ",.")
    for grouped in (False, True)
}
_FOREIGN = re.compile("[\udc80-\udcff]")  # the bytes that are no UTF-8, as Python escapes them
_OTHER_SCRIPT = re.compile("[\udc80-\udcff]{3}")  # Western words have two accents in a row at most


class Kind(StrEnum):
    """What the first rows show a column to hold."""

    INTEGER = "integers"
    NUMBER = "numbers"
    TRUTH = "true or false"
    CODE = "digits kept as text, like 00012"  # these two are summarized only if they are chosen
    LABEL = "row labels without a name"
    TEXT = "text"
    MARGIN = "nothing, not even a name"


def is_number(cell: bytes) -> bool:
    """Whether it is a number with either decimal mark."""
    return bool(_NUMBERS[".", True].match(cell) or _NUMBERS[",", True].match(cell))


def is_value(cell: bytes) -> bool:
    return (is_number(cell) or bool(_TRUTH.match(cell))) and not is_missing(cell)


def is_word(cell: bytes) -> bool:
    return not is_value(cell) and not is_missing(cell)


def kind_of(cells: Sequence[bytes]) -> Kind:
    """A column is of numbers if half its values are, so that a bad cell cannot make it text."""
    values = [cell for cell in cells if not is_missing(cell)]
    if 2 * sum(1 for cell in values if is_number(cell) or _DEBIT.match(cell)) >= len(values):
        return Kind.CODE if any(map(is_code, values)) else Kind.NUMBER
    n_truths = sum(1 for cell in values if _TRUTH.match(cell))
    return Kind.TRUTH if 2 * n_truths > len(values) else Kind.TEXT


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers."""

    decimal: str
    grouped: bool  # whether the other mark is known to stand between thousands

    @classmethod
    def detect(cls, cells: Iterable[bytes], sep: bytes) -> "Notation":
        """From the cells that only one notation can read. Those like 1,234 decide nothing."""
        marked = [cell for cell in cells if b"." in cell or b"," in cell]
        point, comma = ({cell for cell in marked if _NUMBERS[m, True].match(cell)} for m in ".,")
        if point != comma:
            decimal = "." if len(point) >= len(comma) else ","
            return cls(decimal, not all(map(_NUMBERS[decimal, False].match, point ^ comma)))
        # Semicolons go with decimal commas, so there 1.234 is as doubtful as 1,234 is anywhere.
        doubtful = sep == b";" and point and all(b"." in cell for cell in point)
        return cls("," if doubtful else ".", False)

    def integer(self, cell: bytes) -> int | None:
        """The value of a cell that is a number, if it is written as an integer."""
        if re.search(rb"[%b]|[A-Za-z]" % self.decimal.encode(), cell):
            return None
        digits = re.sub(rb"[^-\d]", b"", cell.replace("−".encode(), b"-"))
        return int(digits) if re.fullmatch(rb"-?\d{1,99}", digits) else None

    def numbers(self, cells: Any, kind: Kind) -> tuple[Any, int]:
        """An Arrow column of bytes as float64, or else None and the place of its first bad cell."""
        import pyarrow.compute as pc

        def matching(pattern: re.Pattern[bytes]) -> Any:
            return pc.match_substring_regex(cells, pattern.pattern.decode())

        cells = pc.if_else(matching(_whole_cell(_MISSING)), None, cells)
        only = {Kind.TRUTH: _TRUTH, Kind.MARGIN: _whole_cell("")}
        good = matching(only.get(kind, _NUMBERS[self.decimal, self.grouped]))
        if (bad := pc.index(good, False).as_py()) >= 0:
            return None, bad
        if kind is Kind.TRUTH:
            return matching(_whole_cell("true")).cast("float64"), -1
        cells = pc.replace_substring(cells, "−", "-")
        cells = pc.replace_substring_regex(cells, f"[^-+{self.decimal}0-9A-Za-z]", "")
        return pc.replace_substring(cells, ",", ".").cast("string").cast("float64"), -1


def decoded(cell: bytes, label: str) -> str:
    """The text of a cell. Bytes that are no UTF-8 are taken as Western if they look so."""
    text = cell.decode(errors="surrogateescape")
    if not _FOREIGN.search(text):
        return text
    fix = "with encoding= (--encoding), such as 'cp1252', 'cp1251', 'gbk' or 'shift_jis'"
    if not _OTHER_SCRIPT.search(text):
        text = _FOREIGN.sub(lambda m: bytes([ord(m[0]) % 256]).decode("cp1252", "replace"), text)
        if "\N{REPLACEMENT CHARACTER}" not in text:
            message = f"The text of {label} is not UTF-8, and was read as Windows-1252 (Western). "
            warn(f"{message}To be sure of it, name its encoding {fix}.")
            return text
    raise ValueError(f"The text {cell[:40]!r} of {label} is not UTF-8. Name its encoding {fix}.")
