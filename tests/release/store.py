"""Store what a release makes: `python -m tests.release.store COMMIT`, with that commit installed.

Never make a release's folder anew with later code.
"""

import gzip
import json
import pickle
import sys

from tests.release.calls import CALLS, HERE, USES, as_lists, caveats_ignored, result


def store(folder):
    folder.mkdir()
    tables = {}
    for name in CALLS:
        found = result(name)
        tables[name] = as_lists(found)
        with caveats_ignored():
            for use, function in USES.get(name, {}).items():
                tables[f"{name}: {use}"] = as_lists(function(found))
        if hasattr(found, "tidy"):
            (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(found), mtime=0))
    lines = (f"{json.dumps(name)}: {json.dumps(columns)}" for name, columns in tables.items())
    (folder / "tables.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    store(HERE / sys.argv[1])
