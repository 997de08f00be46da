#!/usr/bin/env bash
# Install, or else name, what pdereg needs from the system. Usage: system-packages.sh PYTHON
set -euo pipefail
python="$1"
version="$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')"

# What gmsh's wheel links against, each with its Debian and Ubuntu package.
gmsh_libraries=(
    libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 libX11.so.6:libx11-6 libXcursor.so.1:libxcursor1
    libXext.so.6:libxext6 libXfixes.so.3:libxfixes3 libXft.so.2:libxft2 libXinerama.so.1:libxinerama1
    libXrender.so.1:libxrender1 libfontconfig.so.1:libfontconfig1 libgomp.so.1:libgomp1
    libstdc++.so.6:libstdc++6 libz.so.1:zlib1g
)

loads() {
    "$python" -c 'import ctypes, sys; ctypes.CDLL(sys.argv[1])' "$1" 2>/dev/null
}

# libEGL alone is only a dispatcher: it draws nothing without a driver.
renders_off_screen() {
    loads libOSMesa.so.8 || { loads libEGL.so.1 && { loads libEGL_mesa.so.0 || loads libEGL_nvidia.so.0; }; }
}

compiles() {
    # CC may hold flags too, so it is split into words.
    echo '#include <math.h>' | ${CC:-cc} -x c -c -o /dev/null - 2>/dev/null
}

has_headers() {
    [ -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ]
}

need() {
    reasons+=("$1")
    packages+=("${@:2}")
}

find_missing() {
    reasons=() packages=()
    compiles || need "a C compiler, for the finite element forms" gcc libc6-dev
    has_headers || need "Python's headers, for the finite element forms" "python$version-dev"
    "$python" -c 'import ensurepip' 2>/dev/null || need "Python's venv module" "python$version-venv"
    renders_off_screen || need "OSMesa or EGL, for 3D pictures without a screen" libosmesa6
    for entry in "${gmsh_libraries[@]}"; do
        loads "${entry%:*}" || need "${entry%:*}, for gmsh" "${entry#*:}"
    done
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo -n "$@"; fi
}

find_missing
if [ "${#packages[@]}" -gt 0 ] && command -v apt-get >/dev/null && as_root true 2>/dev/null; then
    echo "Installing system packages: ${packages[*]}"
    # Whatever fails here is named below.
    as_root apt-get update -qq || true
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${packages[@]}" || true
    find_missing
fi
if [ "${#packages[@]}" -gt 0 ]; then
    {
        echo "This system lacks:"
        printf '  %s\n' "${reasons[@]}"
        echo "Install them and run make again. On Debian or Ubuntu:"
        echo "  sudo apt-get install ${packages[*]}"
    } >&2
    exit 1
fi
