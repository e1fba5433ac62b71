"""Runs every timing, and writes its tables and its figure into the manual's page on performance.

make bench                 # a table takes the place of the one that has the same headings
make bench ARGS=--quick    # without the slowest jobs; this only prints
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "performance.md"
TABLE = re.compile(r"^(\|.*\|\n\|[-|]+\|\n)((?:\|.*\|\n)*)", re.MULTILINE)  # its head, its rows

QUICK = [["speed.py", "--quick"], ["calls.py", "--rows", "1000"]]
WHOLE = [
    ["speed.py", "--figure", str(PAGE.with_name("speed.png"))],
    ["follow_up.py"],
    ["flexible.py"],
    ["unseen.py"],
    ["several_events.py"],
    ["budgets.py"],
    ["tensor_path.py", "counts"],
    ["tensor_path.py", "times"],
    ["calls.py"],
]


def output_of(script: str, *arguments: str) -> str:
    """It is also shown as it comes."""
    lines = []
    command = [sys.executable, "-u", str(HERE / script), *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode != 0:
        sys.exit(f"{script} failed.")
    return "".join(lines)


def renewed(page: str, output: str) -> str:
    """Printed tables with the same headings are joined. Any other table of the page stays."""
    rows_by_head: dict[str, str] = {}
    for head, rows in TABLE.findall(output):
        rows_by_head[head] = rows_by_head.get(head, "") + rows
    return TABLE.sub(lambda table: table[1] + rows_by_head.get(table[1], table[2]), page)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    is_quick = parser.parse_args().quick
    output = "".join(output_of(*command) for command in (QUICK if is_quick else WHOLE))
    if not is_quick:
        page = PAGE.read_text(encoding="utf-8")
        PAGE.write_text(renewed(page, output), encoding="utf-8")
        print(f"Renewed {PAGE.name}. Its text and the README quote some of the figures.")
