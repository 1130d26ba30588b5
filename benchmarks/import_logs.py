"""Speed and memory of `import-logs`, beside an awk one-liner that counts the same log.

python benchmarks/import_logs.py [--lines N]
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
RATE = 500
IMPORT = [sys.executable, "-m", "controller", "import-logs", "--node", "paris"]
IMPORT += ["--map", "/video/=video", "--map", "/images/=images"]
AWK = '{ split($7, p, "/"); n[substr($4, 2, 19) "," p[2]]++ } END { for (k in n) print k, n[k] }'
BROWSER = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"


def line(style: str, moment: float, content: str, number: int) -> str:
    path, clock = f"/{content}/{number}.bin", time.gmtime(moment)
    date = time.strftime("%d/%b/%Y:%H:%M:%S", clock)
    if style == "combined":
        return f'192.0.2.1 - - [{date} +0000] "GET {path} HTTP/1.1" 200 5120 "-" "{BROWSER}"\n'
    if style == "HAProxy":
        return (
            f"Jan  1 00:00:00 lb1 haproxy[812]: 192.0.2.1:3317 [{date}.{moment % 1 * 1000:03.0f}] "
            f'in~ {content}/ams 0/0/1/9/10 200 5120 - - ---- 9/9/3/1/0 0/0 "GET {path} HTTP/1.1"\n'
        )
    stamp = time.strftime("%Y-%m-%dT%H:%M:%S+00:00", clock)
    entry = {"time": stamp, "host": "cdn.example", "uri": path, "status": 200, "agent": BROWSER}
    return json.dumps(entry) + "\n"


def measure(command: list[str]) -> tuple[float, float]:
    """CPU seconds and peak MiB of the whole process."""
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=1_000_000)
    lines = parser.parse_args().lines
    print("| Log | Reader | Lines a CPU second | Peak MiB |\n|---|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for style in ("combined", "HAProxy", "JSON"):
            path, choose = Path(folder, "log"), random.Random(1).choice
            with path.open("w") as log:
                for n in range(lines):
                    log.write(line(style, START + n / RATE, choose(["video", "images"]), n))
            readers = {"`import-logs`": IMPORT} | (
                {"awk": ["awk", AWK]} if style == "combined" else {}
            )
            for name, command in readers.items():
                seconds, memory = measure([*command, str(path)])
                # A child's peak starts from its parent's, which hides one as small as awk's.
                peak = "–" if name == "awk" else f"{memory:.0f}"
                print(
                    f"| {style} | {name} | {round(lines / seconds, -3):,.0f} | {peak} |", flush=True
                )


if __name__ == "__main__":
    main()
