#!/usr/bin/env bash
# Run one file of property tests on new random examples, until one fails or the time is up.
# Usage: fuzz.sh table|formula|saved [SECONDS]
set -euo pipefail
cd "$(dirname "$0")/.."
tests="tests/properties/test_${1:?Name table, formula or saved}_properties.py"
ulimit -v 8000000 # kB, so that a runaway fails and does not swap
while ((SECONDS < ${2:-600})); do
    PDEREG_FUZZ=1 python -m pytest -q --tb=short --timeout 900 "$tests"
done
