"""Damages the files in tests/format_1, and counts what ``torchic.load`` makes of them.

python benchmarks/fuzz_load.py [tries of each kind]
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "storage"))

import damage


def main(n_tries: int) -> int:
    """The exit status: 1 if any try gave another fit."""
    status = 0
    with tempfile.TemporaryDirectory() as folder:
        for kind in damage.BYTES + damage.CONTENT:
            counts: Counter[str] = Counter()
            for name, seed, outcome in damage.tries(kind, range(n_tries), Path(folder)):
                counts[outcome] += 1
                if outcome == "different":
                    print(f"{kind.__name__} with the seed {seed} made another fit of {name}")
                    status = 1
            print(f"{kind.__name__:18}", dict(counts), flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000))
