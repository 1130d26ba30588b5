"""Print the survivors and the kill rate of the last `mutmut run`, and fail below the target."""

import subprocess
import sys

TARGET = 0.9
CAUGHT = {"killed", "timeout"}


def main() -> int:
    command = [sys.executable, "-m", "mutmut", "results", "--all", "true"]
    listing = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    results = [line.strip().split(": ") for line in listing.splitlines() if "__mutmut_" in line]
    if not results:
        sys.exit("no mutants: run `make mutate`")
    survivors = [(name, status) for name, status in results if status not in CAUGHT]
    for name, status in survivors:
        print(f"{status}: {name}")
    killed = len(results) - len(survivors)
    rate = killed / len(results)
    print(f"Killed {killed} of {len(results)} mutants ({rate:.1%}; the target is {TARGET:.0%}).")
    print("`mutmut show NAME` prints a survivor, and `mutmut run NAME` tries it again.")
    return int(rate < TARGET)


if __name__ == "__main__":
    sys.exit(main())
