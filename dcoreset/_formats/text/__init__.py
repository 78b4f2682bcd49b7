"""CSV and TSV files, as people and spreadsheets save them."""

from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._io.discovery import Found
from dcoreset._system.extras import require


def open_text(found: Found, options: Options) -> Source:
    require("pyarrow", "dataframe", "Reading text files")  # which all modules here import
    from dcoreset._formats.text.source import open_files

    return open_files(found, options)
