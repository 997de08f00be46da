"""`pdereg sample`."""

import shutil
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from pdereg import datasets
from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root
from pdereg.io.staging import replacing

_SAMPLES = {
    "swiss_rainfall": "rain at 467 stations; Dubois, Malczewski and De Cort (2003), EUR 20667 EN",
    "nc_sids": "births and sudden infant deaths in 100 counties; from the R package sf",
    "brain_fmri": "an fMRI map, and a surface around it; NeuroVault image 10426",
    "jason3_wind": "wind speeds round the globe; NOAA Jason-3, from the R package GpGp",
    "london_cycle_hire": "742 docking stations on both banks of the Thames; from the R package spData",
    "equatorial_sst": "54 months of sea temperature in the Pacific; Met Office OSTIA, © British Crown",
    "soho_cholera": "John Snow's deaths, pumps and streets; from libpysal",
}


def run(comm: MPI.Comm, options: Namespace) -> None:
    """Collective."""
    if options.name is None:
        print("\n".join(f"{name:<19}{description}" for name, description in _SAMPLES.items()))
    elif options.name in _SAMPLES:
        on_root(comm, lambda: _copy(options.name, Path(options.to).expanduser()))
    else:
        raise InputError(f"There is no sample {options.name!r}. Choose from {', '.join(_SAMPLES)}.")


def _copy(name: str, folder: Path) -> None:
    files = sorted((datasets.path("swiss_rainfall").parents[1] / name).iterdir())
    for file in files:
        target = folder / file.name
        if target.exists() and not (target.is_file() and target.read_bytes() == file.read_bytes()):
            raise InputError(f"{target} exists, and is not the sample. Move it, or name a folder with --to.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot create the folder {folder}: {error.strerror}. Name another with --to."
        ) from None
    for file in files:
        with replacing(folder / file.name) as temporary:
            shutil.copyfile(file, temporary)
        print(folder / file.name)
