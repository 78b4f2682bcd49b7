"""Running the code on a page of the manual."""

import re
import subprocess
from pathlib import Path

import pandas as pd
from cluster_support import environment

ROOT = Path(__file__).parents[1]


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_page(name):
    """Its `python` blocks run here as one script, and then its `bash` blocks. Returns the names."""
    script, commands = ("\n".join(fenced(ROOT / name, language)) for language in ("python", "bash"))
    names = {}
    exec(compile(script, name, "exec"), names)
    env = environment(DASK_DCORESET__LEAF_SIZE="64MiB")
    done = subprocess.run(["bash", "-ec", commands], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return names


def write_flights(random):
    n = 500
    flights = pd.DataFrame({"flight": [f"{i:05}" for i in range(n)], "origin": "JFK"}).assign(
        date=pd.date_range("2024-01-01", periods=n, freq="h"),
        delay=random.exponential(20, n).round(),
        distance=random.integers(100, 3000, n),
        hour=random.uniform(0, 24, n),
    )
    flights.to_csv("flights.csv", index=False)
    flights.to_parquet("flights.parquet")
