#!/usr/bin/env bash
# Build the image with buildah, with no Docker engine and no image pulled, and run it as users do.
# Usage, as root on Debian x86-64: docker/check.sh CACHE
# CACHE keeps the base image, the wheels and the layers for the next run, and the pictures of this one.
set -euo pipefail
cache="$(realpath -m "${1:?Usage: docker/check.sh CACHE}")"

# Under chroot isolation a container sees this machine's /dev, so Docker's 64 MB go into a private namespace.
if [ -z "${PDEREG_PRIVATE_MOUNTS:-}" ]; then
    PDEREG_PRIVATE_MOUNTS=1 exec unshare --mount --propagation private bash "$0" "$@"
fi
mount -t tmpfs -o size=64m,mode=1777,nosuid,nodev,noexec shm /dev/shm

cd "$(dirname "$0")/.."
mkdir -p "$cache"
base=docker.io/library/debian:trixie-slim
export BUILDAH_ISOLATION=chroot

# A store of its own, so that the stand-in for the base image never replaces the real one.
buildah() {
    command buildah --root "$cache/storage" --runroot "$cache/run" --storage-driver "${STORAGE_DRIVER:-overlay}" "$@"
}

step() {
    printf '\n== %s (at %d s)\n' "$1" "$SECONDS"
}

step "Base image"
if ! buildah inspect --type image "$base" >/dev/null 2>&1; then
    if [ ! -d "$cache/rootfs" ]; then
        mirror="$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)"
        rm -rf "$cache/rootfs.partial"
        debootstrap --variant=minbase trixie "$cache/rootfs.partial" "${mirror:?run apt-get update first}"
        mv "$cache/rootfs.partial" "$cache/rootfs"
    fi
    container="$(buildah from scratch)"
    buildah add --quiet "$container" "$cache/rootfs" /
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" "$base"
fi

step "Wheels"
if ! cmp -s docker/requirements.txt "$cache/wheels/requirements.txt"; then
    # For the image's Python and C library, whatever this machine has.
    python3 -m pip download --quiet --no-deps --only-binary :all: --python-version 3.13 \
        --platform=manylinux{1,2010,2014,_2_{5..41}}_x86_64 -r docker/requirements.txt -d "$cache/wheels"
    cp docker/requirements.txt "$cache/wheels/"
fi

step "Build"
buildah bud --pull-never --layers --volume "$cache/wheels:/wheels:ro" \
    --build-arg PIP_NO_INDEX=1 --build-arg PIP_FIND_LINKS=/wheels -f docker/Dockerfile -t pdereg .

container="$(buildah from --pull-never pdereg)"
trap 'buildah rm "$container" >/dev/null' EXIT
work="$cache/work"
rm -rf "$work"
install -d -m 777 "$work" "$work/tmp"
entrypoint=(bash /opt/pdereg/entrypoint.sh)

# Like `docker run -v $work:/work OPTIONS pdereg COMMAND`. Usage: run [OPTIONS] -- COMMAND
run() {
    local options=()
    while [ "$1" != -- ]; do
        options+=("$1")
        shift
    done
    buildah run --volume "$work:/work" "${options[@]}" "$container" -- "${entrypoint[@]}" "${@:2}" </dev/null
}

forms() {
    run -- find /var/cache/pdereg/fenics -name '*.so' | wc -l
}

step "The brain demo on two ranks, as the image's user"
run -- sh -exc '[ "$(id -u)" != 0 ]; [ $(df -m --output=size /dev/shm | tail -1) = 64 ]'
warm="$(forms)"
run -- mpiexec -n 2 python demos/brain.py --quick
test -s "$work/output/brain.png"
echo "Forms in the cache: $warm before, $(forms) after"
[ "$(forms)" = "$warm" ]

step "Sixteen ranks within that /dev/shm"
run -- mpiexec -n 16 python -c 'from mpi4py.MPI import COMM_WORLD as c; c.alltoall([bytes(10**5)] * c.size)'

# A Robin condition is not among the warm forms, so it needs a cache that can be written.
cat >"$work/robin.py" <<'END'
import os
import pdereg

stations = pdereg.datasets.swiss_rainfall()
domain = pdereg.Domain.around(stations[["x", "y"]], h=30)
model = pdereg.Model(domain, pdereg.PDE(boundary=pdereg.Robin(1.0, 1.0)))
model.fit(stations[["x", "y"]], stations["rainfall"]).plot(f"robin-{os.getuid()}.png")
pdereg.echo("Cache:", os.environ["XDG_CACHE_HOME"])
END
chmod a+r "$work/robin.py"

step "A read-only cache and no home, as under Apptainer"
run --user 4321:4321 --volume "$work/tmp:/tmp" \
    --volume "$(buildah mount "$container")/var/cache/pdereg:/var/cache/pdereg:ro" -- mpiexec -n 2 python robin.py
[ "$(find "$work/tmp/pdereg-4321/fenics" -name '*.so' | wc -l)" -gt "$warm" ]

step "Another user id, as with --user"
run --user 1234:1234 -- python robin.py
[ "$(forms)" -gt "$warm" ]

step "Passed. The pictures are in $work"
