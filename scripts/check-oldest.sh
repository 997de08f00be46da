#!/usr/bin/env bash
# Run the serial tests with the oldest release of each dependency that pyproject.toml allows.
# Usage: check-oldest.sh [PYTEST ARGUMENTS]. Set PYTHON to choose the interpreter, which should be 3.12.
set -euo pipefail
cd "$(dirname "$0")/.."
python="${PYTHON:-$PWD/.venv/bin/python}"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

"$python" - >"$scratch/oldest.txt" <<'END'
import re, tomllib

project = tomllib.load(open("pyproject.toml", "rb"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + [one for name in extras if name != "dev" for one in extras[name]]:
    if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
END
"$python" -m venv "$scratch/venv"
"$scratch/venv/bin/pip" install --quiet --disable-pip-version-check --no-compile -c "$scratch/oldest.txt" ".[dev]"
PATH="$scratch/venv/bin:$PATH" python -m pytest "$@"
