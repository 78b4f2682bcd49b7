"""Text files that follow each other, opened as one table with its columns matched by name."""

from functools import partial
from numbers import Integral

from dcoreset._formats.options import Options
from dcoreset._formats.schema import Column, Schema
from dcoreset._formats.source import Source
from dcoreset._formats.text.cells import Kind
from dcoreset._formats.text.layout import HEADER_FIX, Name
from dcoreset._formats.text.rows import QUOTINGS
from dcoreset._formats.text.segments import open_file
from dcoreset._io.discovery import Found
from dcoreset._io.keys import is_text, key_types
from dcoreset._io.remote import at_once
from dcoreset._system.extras import require
from dcoreset._system.notices import summed, warn_of


def open_text(found: Found, options: Options) -> Source:
    label, files = f"the text data {found.label}", found.files
    require("pyarrow", "dataframe", "Reading text files")
    from dcoreset._formats.text.source import Text, settled_kinds  # which needs pyarrow

    options.refuse(label, "sample_dims")
    _check(options)
    first = open_file(files[0], options)
    like = first.layout if first else None
    others = at_once(partial(open_file, options=options, like=like), files[1:])
    texts = tuple(one for one in (first, *others) if one is not None)
    if not texts:
        raise ValueError(f"There are no rows in {label}. Pass at least one row.")
    warn_of(summed(one.layout.notices for one in texts))
    kinds: dict[Name, Kind] = {}
    for one in texts:
        if one.layout.has_names != texts[0].layout.has_names:
            raise ValueError(
                f"Only one of the files {texts[0].file} and {one.file} has a line of names, so "
                "their columns cannot be matched. Give all files such a line, or none."
            )
        kinds |= {name: kind for name, kind in one.layout.kinds.items() if name not in kinds}
    for key in key_types([one.keys for one in texts]):
        has_text = any(is_text(one.keys.get(key)) for one in texts)
        kinds[key] = Kind.TEXT if has_text else kinds.get(key, Kind.NUMBER)
    empty = {name: kind for name, kind in kinds.items() if kind is Kind.EMPTY}
    if empty and options.asked is None:  # which columns are read must not rest on a guess
        kinds |= settled_kinds(texts, empty)
    stored = [_column(name, kind) for name, kind in kinds.items()]
    return Text(
        label=label,
        n_rows=None,
        schema=Schema.of_frame(stored, named=texts[0].layout.has_names),
        files=[one.file for one in texts],
        texts=texts,
        kinds=kinds,
    )


def _column(name: Name, kind: Kind) -> Column:
    if name == "Unnamed: 0" and kind is Kind.INTEGER:  # as pandas and R write them
        return Column(str(name), "number", "row labels without a name", optional=True)
    is_optional = kind is Kind.CODE or not kind.is_numeric
    return Column(str(name), "number" if kind.is_numeric else "text", kind.value, is_optional)


def _check(options: Options) -> None:
    sep, row = options.sep, options.header_row
    if sep is not None and not (
        isinstance(sep, str) and len(sep.encode()) == 1 and sep not in '"\r\n'
    ):
        raise ValueError(f"sep={sep!r} is no separator. Give one character, such as ';' or '\\t'.")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal={options.decimal!r} is no decimal mark. Give '.' or ','.")
    if options.quoting not in (None, *QUOTINGS):
        raise ValueError(f"quoting={options.quoting!r} is unknown. Give one of {list(QUOTINGS)}.")
    if row is not None and not (isinstance(row, Integral) and row >= 0):
        raise ValueError(f"header_row={row!r} is no line. {HEADER_FIX}")
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(
            f"encoding={options.encoding!r} is unknown. Give Python's name, such as 'cp1252'."
        ) from None
