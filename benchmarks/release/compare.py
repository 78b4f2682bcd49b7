"""Run an earlier commit beside this checkout: are the bits the same, and is it as quick?

    python benchmarks/release/compare.py bits d69d03f
    python benchmarks/release/compare.py speed d69d03f

Each side runs `jobs.py` in a process of its own, on the same files.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import click

ROOT = Path(__file__).parents[2]
SLOWEST = 1.1  # times the earlier commit


def run(code: Path, *arguments: object) -> dict[str, object]:
    command = [sys.executable, str(Path(__file__).with_name("jobs.py")), *map(str, arguments)]
    env = os.environ | {"PYTHONPATH": str(code)}
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


@click.command(help=__doc__)
@click.argument("what", type=click.Choice(["bits", "speed"]))
@click.argument("commit")
@click.option("--repeats", default=3, help="Runs of each side, in turn, of which the best counts.")
def main(what: str, commit: str, repeats: int) -> None:
    with tempfile.TemporaryDirectory() as top:
        earlier, files = Path(top, "earlier"), Path(top, "files")
        archive = subprocess.check_output(["git", "archive", commit, "dcoreset"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as packed:
            packed.extractall(earlier, filter="data")
        runs = [
            [run(code, what, files) for code in (earlier, ROOT)]
            for _ in range(repeats if what == "speed" else 1)
        ]
    if what == "bits":
        before, now = runs[0]
        differing = [job for job in before if before[job] != now[job]]
        for job in differing:
            print(f"{job}\n    before: {before[job]}\n    now:    {now[job]}")
        print(f"{len(before) - len(differing):,} of {len(before):,} jobs give the same bits.")
        sys.exit(bool(differing))
    print("| job | seconds before | now | ratio |\n|---|---|---|---|")
    for job in runs[0][0]:
        before, now = (min(pair[side][job] for pair in runs) for side in (0, 1))
        missed = " MISSED" * (now > SLOWEST * before)
        print(f"| {job} | {before:.3f} | {now:.3f} | {now / before:.2f}{missed} |")


if __name__ == "__main__":
    main()
