#!/usr/bin/env bash
# Run the command. A folder mounted at /work would hide demos kept there, so they are kept elsewhere,
# and an argument demos/NAME means the image's copy unless the working folder has that file.
set -euo pipefail
command=()
for argument in "$@"; do
    if [[ "$argument" =~ ^(\./)?demos(/|$) && ! -e "$argument" && -e "/opt/pdereg/$argument" ]]; then
        argument="/opt/pdereg/$argument"
    fi
    command+=("$argument")
done
exec "${command[@]}"
