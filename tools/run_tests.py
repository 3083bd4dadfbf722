"""Run pytest and nbdev_test, and count what ran: nbdev_test passes even if it runs nothing.

The guides are left to tests/test_packaging.py, which runs them against an installed wheel.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from tools.notebooks import GUIDES, ROOT, find

WORKERS = 2
BATCHES = 6


def run_pytest() -> tuple[bool, str]:
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.xml"
        options = ["--quiet", "-n", str(WORKERS), "--dist", "loadfile", f"--junitxml={report}"]
        status = subprocess.run([sys.executable, "-m", "pytest", *options], cwd=ROOT).returncode
        if not report.exists():
            return False, "pytest did not start"
        counts = ElementTree.parse(report).getroot()[0].attrib
    failed, skipped = int(counts["failures"]) + int(counts["errors"]), int(counts["skipped"])
    passed = int(counts["tests"]) - failed - skipped
    return status == 0, f"{passed} tests passed, {failed} failed, {skipped} skipped"


def _nbdev_test(top: Path, names: list[str]) -> tuple[int, set[Path]]:
    """Test the notebooks with these file names. Returns the exit status, and those that ran."""
    command = [Path(sys.executable).with_name("nbdev_test"), "--do_print", "--n_workers", "0"]
    command += ["--file_re", f"^({'|'.join(map(re.escape, names))})$"]
    command += ["--skip_folder_re", f"^([_.]|{GUIDES.name}$)"]
    environment = os.environ | {"PYTHONUNBUFFERED": "1"}
    ran, start = set(), time.monotonic()
    with subprocess.Popen(
        command, cwd=top, env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout:
            if line.startswith("Starting "):
                start = time.monotonic()
            elif done := re.search(r"- Completed (.+)", line):
                ran.add(Path(done[1]).resolve())
                seconds = time.monotonic() - start
                print(f"{seconds:5.1f} s  {os.path.relpath(done[1], top)}\n", end="", flush=True)
    return process.returncode, ran


def run_notebooks(top: Path = ROOT) -> tuple[bool, str]:
    # nbdev_test's own workers cannot exit until any joblib workers of theirs time out, which takes
    # five minutes. So we run it serially on batches, few enough that start-up costs little.
    notebooks = [path for path in find(top.resolve() / "nbs") if path.parent.name != GUIDES.name]
    names = sorted({path.name for path in notebooks})
    batches = [names[first::BATCHES] for first in range(min(BATCHES, len(names)))]
    with ThreadPoolExecutor(WORKERS) as pool:
        results = list(pool.map(partial(_nbdev_test, top), batches))
    ran = {path for _, paths in results for path in paths}
    failed = any(status for status, _ in results)
    missed = [path for path in notebooks if path not in ran]
    for path in missed:
        print("Did not run", os.path.relpath(path, top))
    summary = (
        f"{len(ran)} of {len(notebooks)} notebooks ran, and {'some' if failed else 'none'} failed"
    )
    return bool(ran) and not missed and not failed, summary


def main() -> None:
    results = []
    for stage in (run_pytest, run_notebooks):
        start = time.monotonic()
        passed, summary = stage()
        results.append((passed, f"{summary} ({time.monotonic() - start:.0f} s)"))
    print()
    for passed, summary in results:
        print("ok    " if passed else "FAILED", summary)
    sys.exit(not all(passed for passed, _ in results))


if __name__ == "__main__":
    main()
