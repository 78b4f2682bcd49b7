"""Paths of NetCDF and AnnData files, and of what they hold, as in `cells.h5ad/layers/counts`."""

import re
from collections.abc import Sequence

from dcoreset._formats.anndata.h5ad import holds_anndata, open_h5ad
from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._formats.xarray.netcdf import open_netcdf
from dcoreset._io.discovery import Found, find_files, is_pattern, kind_by_name
from dcoreset._io.file import stat
from dcoreset._io.remote import address_of

_MEMBER = re.compile(r"(.*\.(?:h5ad|h5|nc[34]?|cdf))[/\\]([^?]+?)/?(\?.*)?", re.IGNORECASE)


def open_labelled(found: Found, options: Options, member: str = "") -> Source:
    first = found.files[0]
    is_cells = found.kind == "AnnData" or (
        not kind_by_name(first.address.name) and holds_anndata(first)
    )
    return (open_h5ad if is_cells else open_netcdf)(found, options, member)


def open_member(paths: Sequence[str], options: Options) -> Source | None:
    """None unless every path leads into a file, and to the same member of it."""
    matches = [match for path in paths if (match := _MEMBER.fullmatch(path))]
    if len(matches) < len(paths) or len({match[2] for match in matches}) != 1:
        return None
    files = [address_of(match[1] + (match[3] or ""), options.storage_options) for match in matches]
    try:
        if not is_pattern(files[0]) and stat(files[0]) is None:
            return None  # a folder with such a name
        found = find_files(files, is_list=len(files) > 1)
    except OSError:  # a web server need not show its folders
        return None
    if found.kind not in ("NetCDF", "AnnData"):
        return None
    return open_labelled(found, options, matches[0][2].replace("\\", "/"))
