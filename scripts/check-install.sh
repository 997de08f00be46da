#!/usr/bin/env bash
# Install the last commit from a wheel and from a git URL, each in a new venv, and use it from elsewhere.
# The README's example is read from the working tree, or from the file that README names.
# Set PYTHON to choose the interpreter (3.12 or newer).
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
python="${PYTHON:-$checkout/.venv/bin/python}"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH VIRTUAL_ENV

step() {
    printf '\n== %s (at %d s)\n' "$1" "$SECONDS"
}

awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' \
    "${README:-$checkout/README.md}" >"$scratch/example.py"
if [ ! -s "$scratch/example.py" ]; then
    echo "The README has no Python example to run." >&2
    exit 1
fi

# Usage: check NAME REQUIREMENT, where the venv NAME exists.
check() {
    local bin="$scratch/$1/bin"
    step "Install from the $1"
    "$bin/pip" install --quiet --disable-pip-version-check --no-compile "$2"
    "$bin/pip" check

    step "Use the installation from the $1"
    mkdir "$scratch/$1-work"
    cd "$scratch/$1-work"
    # No venv on PATH, and an empty form cache, so that the forms must compile.
    local bare=(env PATH=/usr/local/bin:/usr/bin:/bin XDG_CACHE_HOME="$scratch/$1-cache")
    local fit=("$bin/pdereg" fit stations.csv --formula 'rainfall ~ altitude' --coords x,y --json)
    for sample in swiss_rainfall nc_sids brain_fmri; do
        "${bare[@]}" "$bin/pdereg" sample "$sample"
    done
    "${bare[@]}" "${fit[@]}" >serial.json
    "${bare[@]}" "$bin/mpiexec" -n 2 "${fit[@]}" >parallel.json </dev/null
    "$bin/python" - <<'END'
import json, math

serial, parallel = (json.load(open(f"{name}.json")) for name in ("serial", "parallel"))
for key in ("lam", "edf", "gcv"):
    print(key, serial[key], parallel[key])
    assert math.isclose(serial[key], parallel[key], rel_tol=1e-3), f"{key} differs on two ranks"
END
    "${bare[@]}" "$bin/python" "$scratch/example.py"
    if [ -z "$(find . -size +0 -regex '.*\.\(png\|jpg\|pdf\|svg\)')" ]; then
        echo "The README's example saved no picture." >&2
        exit 1
    fi
}

step "Build the wheel"
for name in wheel repository; do
    "$python" -m venv "$scratch/$name"
done
# From a clone, so that no stale build folder or uncommitted file gets in.
git clone --quiet "$checkout" "$scratch/source"
"$scratch/wheel/bin/pip" wheel --quiet --disable-pip-version-check --no-deps -w "$scratch/dist" "$scratch/source"

check wheel "$scratch"/dist/pdereg-*.whl
check repository "git+file://$checkout"
step "Passed"
