"""Run every benchmark, or those of the families named: `python -m benchmarks [FAMILY ...]`."""

import pkgutil
import subprocess
import sys

import benchmarks

FAMILIES = [
    module.name
    for module in pkgutil.iter_modules(benchmarks.__path__)
    if not module.name.startswith("_") and module.name != "harness" and not module.ispkg
]

if __name__ == "__main__":
    chosen = sys.argv[1:] or FAMILIES
    codes = [subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) for name in chosen]
    sys.exit(int(any(codes)))
