#!/usr/bin/env bash
# Run the tests on several ranks, and fail if any rank does. Usage: pytest-mpi.sh RANKS [PYTEST ARGUMENTS]
# Rank 0 reports as it goes. Another rank's report is shown only if that rank failed or never finished.
set -uo pipefail
ranks="$1"
shift
REPORTS="$(mktemp -d)"
export REPORTS
trap 'rm -rf "$REPORTS"' EXIT

one_rank='
rank="${PMI_RANK:-${OMPI_COMM_WORLD_RANK:-$PMIX_RANK}}"
[ "$rank" = 0 ] && exec python -m pytest "$@"
python -u -m pytest "$@" >"$REPORTS/$rank" 2>&1 && rm "$REPORTS/$rank"
'

# In the background, so that a time limit or Ctrl-C reaches the ranks and the reports are still shown.
mpiexec -n "$ranks" sh -c "$one_rank" pytest "$@" </dev/null &
launcher=$!
trap 'kill "$launcher"; wait "$launcher"' INT TERM
wait "$launcher"
status=$?

for report in "$REPORTS"/*; do
    [ -f "$report" ] || continue
    printf '\n######## Rank %s failed or did not finish ########\n' "${report##*/}"
    cat "$report"
    status=1
done
exit "$status"
