"""Page faults are counted, in real processes, since glibc reads its settings at start-up."""

import os
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")

# Prints the share of a 2 MiB temporary's pages that are faulted in anew on each use: before a
# summary, during one (from within a loss function), and after it.
PROGRAM = """
import os, resource
import numpy as np
import dcoreset as dc

def faulted():
    for count in 2, 20:  # the first round warms up
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(count):
            np.ones(2**18)
    faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
    return faults * resource.getpagesize() / (20 * 2**21)

def loss(rows):
    during.append(faulted())
    return rows**2

os.environ["MALLOC_TRIM_THRESHOLD_"] = "65536"  # as starting a LocalCluster does
before, during = faulted(), []
dc.summarize(np.arange(20.0).reshape(10, 2), dc.Queries(loss), eps=0.1)
print(before, min(during), faulted())
"""
TRIM = {"MALLOC_TRIM_THRESHOLD_": "65536"}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        pytest.param(TRIM, [True, False, True], id="a Dask worker is tuned, then restored"),
        pytest.param({}, [False, False, False], id="a client is left alone"),
        pytest.param(
            TRIM | {"MALLOC_MMAP_THRESHOLD_": "65536"}, [True, True, True], id="a user's own tuning"
        ),
    ],
)
def test_temporaries_are_reused_during_a_summary(variables, expected):
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=plain | variables, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    shares = [float(share) for share in run.stdout.split()]
    # Pages that come 512 at a time (transparent huge pages) would hide the difference.
    if expected[0] and shares[0] < 0.5:
        pytest.skip("fresh pages are not faulted in one by one here")
    assert [share > 0.5 for share in shares] == expected
