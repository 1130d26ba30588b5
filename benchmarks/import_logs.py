"""Speed and memory of `import-logs`, beside an awk one-liner that counts the same log.

python benchmarks/import_logs.py [--lines N] [--baseline CHECKOUT]
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

START = 1_767_225_600
SPAN = 2000
"""Seconds in a log of any length, so that the trace is of one size."""
STYLES = ("combined", "combined, by syslog with a host", "HAProxy", "JSON")
ROOT = Path(__file__).resolve().parent.parent
IMPORT = [sys.executable, "-m", "controller", "import-logs", "--node", "paris"]
IMPORT += ["--map", "/video/=video", "--map", "/images/=images"]
AWK = '{ split($7, p, "/"); n[substr($4, 2, 19) "," p[2]]++ } END { for (k in n) print k, n[k] }'
BROWSER = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"


def line(style: str, moment: float, content: str, number: int) -> str:
    path, clock = f"/{content}/{number}.bin", time.gmtime(moment)
    date = time.strftime("%d/%b/%Y:%H:%M:%S", clock)
    if style.startswith("combined"):
        front = "" if style == "combined" else "Jan  1 00:00:00 lb1 nginx: cdn.example:443 "
        request = f'"GET {path} HTTP/1.1" 200 5120 "-" "{BROWSER}"'
        return f"{front}192.0.2.1 - - [{date} +0000] {request}\n"
    if style == "HAProxy":
        return (
            f"Jan  1 00:00:00 lb1 haproxy[812]: 192.0.2.1:3317 [{date}.{moment % 1 * 1000:03.0f}] "
            f'in~ {content}/ams 0/0/1/9/10 200 5120 - - ---- 9/9/3/1/0 0/0 "GET {path} HTTP/1.1"\n'
        )
    stamp = time.strftime("%Y-%m-%dT%H:%M:%S+00:00", clock)
    entry = {"time": stamp, "host": "cdn.example", "uri": path, "status": 200, "agent": BROWSER}
    return json.dumps(entry) + "\n"


def measure(command: list[str], checkout: Path) -> tuple[float, float]:
    """CPU seconds and peak MiB of the whole process."""
    process = subprocess.Popen(
        command, cwd=checkout, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=1_000_000)
    parser.add_argument("--baseline", type=Path, help="another checkout, to compare with")
    parser.add_argument("--runs", type=int, default=3, help="the fastest counts")
    args = parser.parse_args()
    print("| Log | Reader | Lines a CPU second | Peak MiB |\n|---|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for style in STYLES:
            path, choose = Path(folder, "log"), random.Random(1).choice
            with path.open("w") as log:
                for n in range(args.lines):
                    moment = START + n * SPAN / args.lines
                    log.write(line(style, moment, choose(["video", "images"]), n))
            readers = {"`import-logs`": (IMPORT, ROOT)}
            if args.baseline:
                readers["baseline"] = IMPORT, args.baseline
            if style == "combined":
                readers["awk"] = ["awk", AWK], ROOT
            runs = [
                [measure([*command, str(path)], checkout) for command, checkout in readers.values()]
                for _ in range(args.runs)
            ]
            for name, (seconds, memory) in zip(
                readers, map(min, zip(*runs, strict=True)), strict=True
            ):
                # A child's peak starts from its parent's, which hides one as small as awk's.
                peak = "–" if name == "awk" else f"{memory:.0f}"
                speed = round(args.lines / seconds, -3)
                print(f"| {style} | {name} | {speed:,.0f} | {peak} |", flush=True)


if __name__ == "__main__":
    main()
