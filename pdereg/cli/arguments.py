"""The command's options and its help."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from pdereg.base.version import __version__

_FIT = "pdereg fit stations.csv --formula 'rainfall ~ altitude' --coords x,y"
_EXAMPLES = {
    "": f"""pdereg sample swiss_rainfall
  {_FIT} --save rain.pdereg --plot rain.png
  pdereg predict rain.pdereg stations.csv --output predicted.csv""",
    "fit": f"""{_FIT} --plot rain.png
  {_FIT} --auto --plot rain.png
  {_FIT} --domain border.geojson --h 7.5 --diffusion unknown --json
  pdereg fit counties.geojson --formula 'SID74 ~ 1' --family poisson --offset 'log(BIR74)' --save sids.pdereg
  pdereg fit rain.xlsx --formula 'rain ~ height' --coords lon,lat --covariate height=dem.tif --auto --write rain.tif
  mpiexec -n 2 pdereg fit voxels.csv --formula 'stat ~ 1' --coords x,y,z --domain brain.stl --outside drop""",
    "density": """pdereg density docks.csv --domain window.geojson --plot docks.png
  pdereg density addresses.csv --weights deaths --domain streets.geojson --snap 30 --plot cholera.png""",
    "pca": "pdereg pca temperature.csv --coords lon,lat --domain ocean.geojson --scores months.csv --plot sst.png",
    "predict": "pdereg predict rain.pdereg grid.csv --output predicted.csv",
    "mesh": """pdereg mesh border.geojson --h 7.5 --output border.msh
  pdereg mesh stations.csv --around --coords x,y --output hull.vtu""",
    "sample": "pdereg sample swiss_rainfall",
}
_TERMS = """The penalty is the misfit to -div(K grad f) + b.grad f + c f = u. A TERM is a number, a
vector 1,0.5, a matrix '2,1;1,2', a raster or a table FILE or FILE:u,v of values at coordinates,
'unknown' to estimate it, or unknown:TERM to estimate a factor of that. 'varying'
in place of 'unknown' lets the estimate vary in space."""
_INTERVALS = ("confidence", "prediction")


class UsageError(Exception):
    """A command line that cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options. Without any arguments it prints the help and exits."""
    parser = _Parser(prog="pdereg", **_texts("", "Spatial regression with PDE regularisation."))
    parser.add_argument("--version", action="version", version=f"pdereg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")
    for name, purpose, add_options in (
        ("fit", "fit a model to a table, and print its summary", _fit),
        ("density", "estimate the density of the points in a table", _density),
        ("pca", "find the principal components of many subjects' fields", _pca),
        ("predict", "predict at the rows of a table from a saved fit", _predict),
        ("mesh", "mesh a domain once, for use with --domain", _mesh),
        ("sample", "copy a sample data set into a folder", _sample),
    ):
        add_options(commands.add_parser(name, help=purpose, **_texts(name, f"{purpose.capitalize()}.")))
    return parser.parse_args(_joining_negatives(arguments) or ["--help"])


def _texts(command: str, description: str) -> dict[str, Any]:
    return {
        "description": description,
        "epilog": f"examples:\n  {_EXAMPLES[command]}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _joining_negatives(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in `--transport -1,0` for an option, and a file for that of `--interval`."""
    joined: list[str] = []
    for argument in map(str, arguments):
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", argument):
            joined[-1] += f"={argument}"
        elif joined[-1:] == ["--interval"] and argument not in _INTERVALS:
            joined[-1:] = [f"--interval={_INTERVALS[0]}", argument]
        else:
            joined.append(argument)
    return joined


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA --formula FORMULA [--coords X,Y[,Z]] [--domain FILE] [options]"
    add = _data(parser, "model")
    add(
        "--formula",
        required=True,
        help="such as 'rainfall ~ altitude + C(soil) + s(depth) + (1|year)', or 'rainfall ~ 1'",
    )
    _covariates(add)
    auto = "choose the PDE and the smoothing from the data, and the mesh too unless an option describes it"
    add("--auto", action="store_true", help=auto)
    families = "gaussian (default), binomial, quasibinomial, poisson, negative_binomial, gamma, exponential"
    add("--family", help=f"{families}, student (for outliers) or quantile")
    add("--quantile", metavar="SHARE", help="such as 0.9, or a list 0.1,0.5,0.9; it implies that family")
    add("--link", help="logit, probit or cloglog for the binomial; log or inverse for the gamma")
    add("--weights", metavar="COLUMN", help="the weight of each row: a column or an expression")
    add("--offset", metavar="COLUMN", help="a known part of the linear predictor, such as 'log(births)'")
    add("--trials", metavar="COLUMN", help="the binomial's trials; the response is then the successes")
    add(
        "--regions",
        choices=("mean", "integral"),
        default="mean",
        help="what a polygon's value is of the field",
    )

    _domain(parser)
    group = parser.add_argument_group(
        "smoothing", "auto is REML with weak priors, checked by cross-validation where rows are clustered."
    )
    add = group.add_mutually_exclusive_group().add_argument
    lam = "auto (default), gcv, reml, cv, a number, or a list 0.1,1,10 to choose from; with time, SPACE:TIME"
    lam += "; with several terms, A:B:C gives the weight of each"
    add("--lam", help=lam)
    add("--rho", help="in place of --lam: a number between 0 and 1, or a list of them")
    group.add_argument(
        "--groups", metavar="COLUMN", help="rows that cv and auto leave out together, such as holes or tracks"
    )

    add = parser.add_argument_group("long searches").add_argument
    add("--start", metavar="FILE", help="a saved fit, on any mesh, at which the search begins")
    add(
        "--checkpoint", metavar="FILE", help="keeps what the search has reached, so that a killed one goes on"
    )

    add = _physics_and_outputs(parser)
    add(
        "--fitted",
        metavar="FILE",
        help="the rows with fitted values and residuals: .csv, .parquet, .gpkg, ...",
    )
    _reading(parser)


def _density(parser: argparse.ArgumentParser) -> None:
    add = _data(parser, "events")
    add("--weights", metavar="COLUMN", help="how many events each row stands for")
    _covariates(add)
    add(
        "--lam",
        help="auto (default), a number, or a list 0.1,1,10 to choose from; with time, SPACE:TIME",
    )
    _domain(parser)
    _physics_and_outputs(parser)
    _reading(parser)


def _pca(parser: argparse.ArgumentParser) -> None:
    add = _data(parser, "subjects")
    add(
        "--subjects",
        metavar="A,B,...",
        help="with a row for each site: their columns, or FIRST..LAST (default: all others)",
    )
    add("--subject", metavar="COLUMN", help="with a row for each value: whose it is")
    add("--value", metavar="COLUMN", help="with a row for each value: the value")
    add("--components", type=int, default=3, metavar="COUNT", help="(default: 3)")
    add("--lam", help="auto (default), gcv, reml, cv, a number, or a list 0.1,1,10 to choose from")
    _domain(parser)
    _physics_and_outputs(parser)("--scores", metavar="FILE", help="a table with a row for each subject")
    _reading(parser)


def _data(parser: argparse.ArgumentParser, title: str) -> Any:
    """It returns the way to add to the group with that `title`."""
    kinds = "a table (CSV, Parquet, Excel) or a GIS file; FILE:NAME is a sheet or a layer"
    parser.add_argument("data", metavar="DATA", help=kinds)
    add = parser.add_argument_group(title).add_argument
    add("--coords", metavar="X,Y[,Z]", help="the columns of the coordinates (default: x,y)")
    return add


def _domain(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("domain")
    group.add_argument(
        "--domain", metavar="FILE", help=f"{_DOMAINS}; lines make a network (default: a hull around the data)"
    )
    _meshing(group)
    add = group.add_argument
    add("--degree", type=int, choices=(1, 2), default=1, help="of the finite elements (default: 1)")
    add("--outside", choices=("raise", "drop", "snap"), default="raise", help="for rows outside the domain")
    add = parser.add_argument_group("network", "For a --domain that holds lines.").add_argument
    add("--snap", type=float, metavar="LENGTH", help="how far a row may lie from the lines")
    add("--gap", type=float, metavar="LENGTH", help="the end of a line joins any line within this distance")
    apart = "lines that cross without a shared vertex do not meet; or only those that this column marks"
    add("--bridges", nargs="?", const=True, metavar="COLUMN", help=apart)


def _physics_and_outputs(parser: argparse.ArgumentParser) -> Any:
    """It returns the way to add further outputs."""
    add = parser.add_argument_group("PDE", _TERMS).add_argument
    add("--diffusion", metavar="TERM", help="K (default: 1)")
    add("--transport", metavar="TERM", help="b (default: 0)")
    add("--reaction", metavar="TERM", help="c (default: 0)")
    add("--forcing", metavar="TERM", help="u, which cannot be unknown (default: 0)")
    add("--tension", metavar="NUMBER", help="against overshoots in gaps: a number, or unknown (default: 0)")
    add("--misfit-weight", type=float, metavar="NUMBER", help="w (default: it undoes the local size of K)")
    add("--dirichlet", type=float, metavar="VALUE", help="the field on the boundary (default: no flux)")
    add("--dirichlet-on", metavar="TAG", help="only on the facets with this tag or name in the mesh file")

    add = parser.add_argument_group("time").add_argument
    add("--time", metavar="COLUMN", help="numbers or dates; or START,END for means over intervals")
    add("--knots", help="how many, or a list of times (default: 8)")
    add("--penalty", choices=("integral", "coefficient"), help="of the splines (default: integral)")
    add("--periodic", action="store_true", help="the first and the last of --knots are one period apart")
    add("--parabolic", action="store_true", help="penalise df/dt + Lf - u, in place of splines")
    add("--initial", type=float, metavar="VALUE", help="with --parabolic, the field at the first step")

    add = parser.add_argument_group("computation").add_argument
    add("--solver", choices=("auto", "direct", "iterative"), default="auto", help="(default: by size)")
    add("--seed", type=int, default=0, help="for the stochastic trace of large fits (default: 0)")

    add = parser.add_argument_group("outputs").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--save", metavar="FILE", help="the fit, for 'pdereg predict' and pdereg.load")
    add("--plot", metavar="FILE", help="a picture of the field, such as map.png")
    add(
        "--write",
        metavar="FILE",
        help="a map (.tif, .nc, .csv), the regions (.gpkg), or the field for ParaView (.vtu)",
    )
    add(
        "--resolution",
        type=_lengths,
        metavar="LENGTH",
        help="of the cells of a .tif or .nc, in the unit of the CRS",
    )
    add("--like", metavar="RASTER", help="in place of --resolution, a raster whose cells and CRS to take")
    return add


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="a file from --save, or from the method save")
    add("data", metavar="POINTS", help="a table or a GIS file with the columns that the fit used")
    add("-o", "--output", metavar="FILE", help=".csv, .tsv, .parquet, .geojson or .gpkg (default: print CSV)")
    add("--field", action="store_true", help="the field alone, on the link scale, which needs no covariates")
    kinds = (
        "add the standard error, and an interval for the mean (confidence, the default) or a new observation"
    )
    add("--interval", nargs="?", const="confidence", choices=_INTERVALS, help=kinds)
    add("--level", type=float, help="of the interval (default: 0.95)")
    _covariates(add)
    add = parser.add_argument_group("columns, where they differ from the fit's").add_argument
    add("--coords", metavar="X,Y[,Z]", help="the coordinates")
    add("--time", metavar="COLUMN", help="the times, or START,END")
    add("--offset", metavar="COLUMN", help="a column or an expression; 0 gives the rate")
    add("--trials", metavar="COLUMN", help="a column or an expression; 1 gives the probability")
    _reading(parser)


def _mesh(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", nargs="?", help=f"{_DOMAINS}; with --around, a table of data")
    add("-o", "--output", required=True, metavar="FILE", help=".msh, .vtu, .vtk or .xdmf")
    add("--around", action="store_true", help="mesh a hull around the rows of SOURCE")
    add("--coords", metavar="X,Y[,Z]", help="the columns of the coordinates in a table (default: x,y)")
    _meshing(parser)
    _reading(parser)


def _sample(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the data set; without it, they are listed")
    parser.add_argument("--to", default=".", metavar="FOLDER", help="(default: the current folder)")


_DOMAINS = "a GIS file, a ring of points in a table, a closed surface (STL, PLY, OBJ) or a mesh file"


def _lengths(text: str) -> float | list[float]:
    try:
        lengths = [float(part) for part in text.strip("[]() ").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be a number, or one for each axis such as 300,300,2, but is {text!r}"
        ) from None
    return lengths[0] if len(lengths) == 1 else lengths


def _covariates(add: Any) -> None:
    raster = "a GeoTIFF or NetCDF file that is read at the rows, as the column NAME; may be repeated"
    add("--covariate", action="append", default=[], metavar="NAME=FILE", help=raster)


def _meshing(group: Any) -> None:
    add = group.add_argument
    edge = "the typical edge, in the coordinates' unit; or one for each axis, such as 300,300,2"
    add("--h", type=_lengths, metavar="LENGTH", help=edge)
    reach = "how far a hull reaches beyond the data; or one length for each axis"
    add("--margin", type=_lengths, metavar="LENGTH", help=reach)
    system = "that of coordinates without one, or the one to convert to, such as EPSG:32632; 'local' projects degrees"
    add("--crs", help=system)
    add(
        "--globe", action="store_true", help="the whole Earth, with --h in km; a domain file is then its mask"
    )
    add("--invert", action="store_true", help="with --globe, keep what the mask does not cover")
    add(
        "--surface", action="store_true", help="keep an STL, PLY or OBJ file as a surface, and do not fill it"
    )


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading tables", "Needed only where a file is ambiguous.").add_argument
    add("--encoding", help="such as cp1252")
    add("--delimiter", help="one character, tab or space")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2024")
