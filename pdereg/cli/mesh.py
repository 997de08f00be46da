"""`pdereg mesh`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pdereg.base.errors import InputError
from pdereg.base.parallel import on_root, together
from pdereg.cli import domains
from pdereg.cli.arguments import UsageError
from pdereg.cli.sources import check_outputs, open_rows, split_names
from pdereg.formulas.roles import Roles
from pdereg.geometry.cell_kinds import kind_of
from pdereg.geometry.meshed import describe
from pdereg.geometry.simplices import UNTAGGED, MeshArrays, upright
from pdereg.io.export.mesh_xdmf import write_mesh_xdmf
from pdereg.io.staging import replacing
from pdereg.tables.opening import TableFile

# VTK cannot read the tags in meshio's newer form of .vtk.
_FORMATS = {"msh": "gmsh22", "vtk": "vtk42", "vtu": "vtu"}


def run(comm: MPI.Comm, options: Namespace) -> None:
    """Collective."""
    outputs = {"--output": (options.output, (".msh", ".vtu", ".vtk", ".xdmf"))}
    on_root(comm, lambda: check_outputs(outputs, [options.source]))
    coords = split_names(options.coords, "--coords", (2, 3))
    if options.source is None and not options.globe:
        raise UsageError("the following arguments are required: SOURCE. See 'pdereg mesh --help'.")
    if options.source is None:
        domain = domains.globe(comm, None, options)
    elif options.around:
        where = on_root(comm, lambda: _places(open_rows(options.source, options), coords))
        domain = domains.around(comm, where, options)
    else:
        domain = domains.from_file(comm, options.source, coords, options)
    if domain.cell_dim == 1:
        raise InputError(
            f"{options.source} holds lines, which need no mesh of their own. Give it as --domain."
        )
    if Path(options.output).suffix.lower() == ".xdmf":
        write_mesh_xdmf(Path(options.output).expanduser(), domain)
    else:
        arrays = domain.to_arrays()
        with together(comm):
            if arrays is not None:
                arrays.pop("crs", None)
                _write(MeshArrays(**arrays), options.output, domain.crs)
    print(f"{options.output}: {describe(domain)}")


def _places(source: TableFile, coords: list[str]) -> Any:
    roles = Roles(coords or (["geometry"] if source.has_shapes() else ["x", "y"]), "mean", [], {})
    return roles.where(source.read(roles.coords, quantities=roles.coords))


def _write(arrays: MeshArrays, path: str, crs: Any) -> None:
    import meshio

    cell_tags = np.full(len(arrays.cells), UNTAGGED) if arrays.cell_tags is None else arrays.cell_tags
    blocks: list[Any] = [(upright(arrays.nodes, arrays.cells), cell_tags)]
    if arrays.facets is not None:
        blocks.append((arrays.facets, arrays.facet_tags))
    names = kind_of(arrays.cells).meshio_names
    points = np.pad(arrays.nodes, ((0, 0), (0, 3 - arrays.nodes.shape[1])))
    cells = [(name, simplices) for name, (simplices, _) in zip(names, blocks, strict=False)]
    mesh = meshio.Mesh(points, cells)
    tags = [values.astype(np.int32) for _, values in blocks]
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind == "msh":
        if any((values == 0).any() for values in tags):
            raise InputError(f"The mesh has the tag 0, which {path} could not keep. Write a .vtu file.")
        groups = [np.maximum(values, 0) for values in tags]
        # gmsh gives a physical group to a whole entity, so each group is one.
        mesh.cell_data = {"gmsh:physical": groups, "gmsh:geometrical": [values + 1 for values in groups]}
        mesh.field_data = {name: np.array([tag, dim]) for name, (dim, tag) in arrays.tag_names.items()}
    elif any((values >= 0).any() for values in tags):
        mesh.cell_data = {"tags": tags}
    with replacing(path, crs=crs) as staged:
        meshio.write(staged, mesh, _FORMATS[kind], binary=kind != "msh")
