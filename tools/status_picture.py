"""Retake docs/status-page.png from the demo, as its flash crowd ebbs.

python tools/status_picture.py
"""

import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import urlopen

from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).parents[1] / "docs/status-page.png"
HOUR = 15


def demo_hour(url: str) -> float:
    with urlopen(f"{url}status.json?span=1m") as response:
        return float(json.load(response)["time"]) / 3600 % 24


def main() -> None:
    command = [sys.executable, "-m", "controller", "demo"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium")) as browser,
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as demo,
    ):
        try:
            assert demo.stderr
            url = next(found[0] for line in demo.stderr if (found := re.search(r"http\S+", line)))
            page = browser.new_page(viewport={"width": 1280, "height": 700})
            while demo_hour(url) < HOUR:
                time.sleep(0.1)
            page.goto(url)
            page.screenshot(path=PICTURE, full_page=True)
        finally:
            demo.terminate()


if __name__ == "__main__":
    main()
