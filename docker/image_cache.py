"""Give each Python process in the image a form cache that is warm and that it can write to.

DOLFINx takes one cache folder, so where the image is read-only, its forms are copied to another.
"""

import os
from contextlib import suppress

# This runs at every start of Python, so the usual case imports nothing more.
BUILT = "/var/cache/pdereg"


def select() -> None:
    """Use XDG_CACHE_HOME if it is set, or else the image's cache, the home folder or a temporary one."""
    chosen = os.environ.get("XDG_CACHE_HOME") or BUILT
    if chosen != BUILT or not os.access(BUILT, os.W_OK):
        chosen = _writable_copy(chosen)
    os.environ["XDG_CACHE_HOME"] = chosen
    if not os.access(os.environ.get("HOME", "/"), os.W_OK):
        os.environ.setdefault("MPLCONFIGDIR", f"{chosen}/matplotlib")


def _writable_copy(wanted: str) -> str:
    import shutil
    import tempfile
    from pathlib import Path

    home, temporary = os.environ.get("HOME", "/"), os.environ.get("TMPDIR") or "/tmp"
    for folder in (Path(wanted), Path(home, ".cache/pdereg"), Path(temporary, f"pdereg-{os.getuid()}")):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Code is loaded from it, so a folder that another user made under this name will not do.
            foreign = folder != Path(wanted) and folder.lstat().st_uid != os.getuid()
            if foreign or not os.access(folder, os.W_OK):
                continue
            if not (folder / "fenics").exists():
                # Ranks start together: the first rename wins, and none sees half a copy.
                with tempfile.TemporaryDirectory(dir=folder) as staging, suppress(OSError):
                    shutil.copytree(Path(BUILT, "fenics"), Path(staging, "fenics"))
                    Path(staging, "fenics").rename(folder / "fenics")
            return str(folder)
    return wanted
