"""Where version 0.1 kept `Table` and its options, so that their pickles still open."""

import sys

from dcoreset import _table
from dcoreset._formats import options

sys.modules |= {f"{__name__}.table": _table, f"{__name__}.options": options}
