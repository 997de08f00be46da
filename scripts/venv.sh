#!/usr/bin/env bash
# Create .venv if it is missing, and install pdereg and its development tools into it.
# Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

# Running the interpreter is the only sure test: a pyenv shim exists even when its version is not selected.
is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    local versions="${PYENV_ROOT:-${HOME:-}/.pyenv}/versions" candidate
    for candidate in python3.{12..19} python3 python "$versions"/3.1[2-9]*/bin/python3; do
        if is_recent "$candidate"; then
            "$candidate" -c 'import sys; print(sys.executable)'
            return
        fi
    done
    cat >&2 <<'END'
pdereg needs Python 3.12 or newer, and none was found on PATH or under pyenv. Install one, then run make again:
  Debian 13, Ubuntu 24.04 or newer:  apt-get install python3 python3-dev python3-venv
  elsewhere:                         pyenv install 3.12
Or name one that you have:           make venv PYTHON=/path/to/python3.12
END
    return 1
}

if is_recent .venv/bin/python && [ -x .venv/bin/pip ]; then
    scripts/system-packages.sh .venv/bin/python
else
    python="${PYTHON:-$(find_python)}"
    if ! is_recent "$python"; then
        echo "PYTHON=$python does not run, or is older than 3.12. Unset it, or name a newer one." >&2
        exit 1
    fi
    scripts/system-packages.sh "$python"
    echo "Creating .venv with $python"
    "$python" -m venv --clear .venv
fi

echo "Installing pdereg and its dependencies (a few minutes the first time)"
# With the image's versions, a new release of a dependency cannot change what the tests and mypy find.
.venv/bin/python -m pip install --quiet --disable-pip-version-check -c docker/requirements.txt -e ".[dev]"

if ! .venv/bin/python -c 'import pdereg, dolfinx, gmsh'; then
    echo "pdereg is installed but does not load. The last line above names the missing module or library." >&2
    echo "The DOLFINx wheel is for Linux x86-64; elsewhere, install DOLFINx 0.11 from conda-forge or Spack." >&2
    exit 1
fi
