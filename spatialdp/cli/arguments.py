"""The command's arguments."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from spatialdp._version import __version__
from spatialdp.errors import InputError

EXAMPLES = {
    f"example:{name}": f"load_{name}" for name in ("georgia", "north_carolina", "us_income")
}
"""The function of `datasets` for each name that stands for a file."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments. Marks such as `-3.4e38` and `---` after `--missing-values` are no flags."""
    words, listing = [], False
    for word in argv:
        flag = re.match(r"--?[a-zA-Z]", word)
        listing = word == "--missing-values" if flag else listing
        # argparse takes a word that starts with a space for a value, and `read` trims it.
        words.append(f" {word}" if listing and not flag else word)
    return parser().parse_args(words)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="spatialdp", description="Find places that share regression coefficients.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    _fit(commands.add_parser("fit", help="fit a model and write its results", allow_abbrev=False))
    _predict(commands.add_parser("predict", help="predict from a saved fit", allow_abbrev=False))
    return top


def flags() -> set[str]:
    """Every flag of `fit`."""
    command = _Parser()
    _fit(command)
    return set(re.findall(r"--[\w-]+", command.format_usage()))


def _fit(command: argparse.ArgumentParser) -> None:
    command.add_argument("data", help=f"a table or map file, or {' or '.join(EXAMPLES)}")
    command.add_argument("formula", help="such as 'y ~ x1 + x2'")
    command.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    command.add_argument("--names", metavar="COLUMN", help="names the places on the report's map")
    command.add_argument("--title", metavar="TEXT", help="heads the report")
    command.add_argument("--description", metavar="TEXT", help="follows the report's title")
    _common(command)
    add = command.add_argument_group("model").add_argument
    models = ["regional", "clustered", "spatial", "varying", "linear"]
    add("--model", choices=models, default="regional", help="by default, regional")
    add("--drift", nargs="?", const=True, metavar="TERMS", help="all, or these, change gradually")
    add("--no-drift", dest="drift", action="store_const", const=False, help="nothing does")
    add("--clustering", help="the prior on partitions: dp, regions, spatial or mfm")
    add("--known", metavar="COLUMN", help="your own regions, held fixed")
    add("--units", metavar="COLUMN", help="regions are unions of these, such as states")
    add("--adjacency", choices=["queen", "rook"], help="regions and --kernel car follow this graph")
    add("--partition", choices=["dahl", "binder", "vi"], default="dahl", help="the one to report")
    add("--max-clusters", type=int, metavar="N", help="the most components")
    add("--kernel", help="exponential (default), gaussian, matern32, matern52, unity or car")
    add("--priors", choices=["default", "paper"], default="default")
    add("--shared", metavar="TERMS", help="terms with one coefficient everywhere")
    add("--select", action="store_true", default=None, help="learn which terms matter and differ")
    add("--keep", metavar="TERMS", help="terms that --select may not leave out")
    add("--site", metavar="COLUMN", help="rows with equal values share a cluster and an effect")
    add("--time", metavar="COLUMN", help="when each row was seen; a site's errors are correlated")
    add("--weights", metavar="COLUMN", help="known precisions, such as the number of people")
    add("--family", help="gaussian, t, poisson, negativebinomial, bernoulli or binomial")
    add("--exposure", metavar="COLUMN", help="for counts: the expected cases, people or time")
    add("--trials", metavar="COLUMN", help="for the binomial family")
    add("--noise", metavar="TERMS", help="terms that the log of the noise's scale follows")
    add("--approximation", help="auto (default), exact or vecchia")
    add("--neighbors", type=int, metavar="N", help="for the Vecchia approximation")
    add = command.add_argument_group("sampler").add_argument
    add(
        "--draws",
        type=int,
        metavar="N",
        help="to keep from each chain; by default, enough to converge",
    )
    add("--tune", type=int, metavar="N", help="to discard before them")
    add("--until", choices=["converged"], help="sample in rounds until the chains converge")
    add("--max-seconds", type=float, metavar="S", help="stop after about this long")
    add("--checkpoint", metavar="FILE", help="save progress there, or go on from it if it exists")
    add("--chains", type=int, metavar="N", default=4)
    add("--cores", type=int, metavar="N")
    add("--target-accept", type=float, metavar="P")
    add("--seed", "--random-seed", type=int, metavar="N", help="makes the results reproducible")
    add("--quiet", action="store_true", help="show neither progress nor the summary")


def _predict(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", type=Path, help="a saved fit, or the folder that holds fit.nc")
    command.add_argument("data", metavar="new", help="a table or map file of new rows")
    command.add_argument(
        "--out", type=Path, metavar="FILE", help=".csv or .gpkg; by default, print"
    )
    command.add_argument("--prob", type=float, default=0.95, help="of the interval")
    command.add_argument(
        "--kind", choices=["observation", "mean"], default="observation", help="what to predict"
    )
    _common(command)


def _common(command: argparse.ArgumentParser) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace earlier results")
    add = command.add_argument_group("data").add_argument
    add("--coords", nargs=2, metavar=("X", "Y"), help="columns of coordinates, east then north")
    add("--crs", help="such as EPSG:4326, or planar")
    add("--shapes", metavar="FILE", help="a map file to join the table to")
    add("--key", metavar="COLUMN", help="the column to join on")
    add("--shapes-key", metavar="COLUMN", help="its name in the map file, if that differs")
    add("--shapes-layer", metavar="LAYER", help="the layer of the map file, if it has several")
    add("--missing", choices=["raise", "drop"], default="raise", help="for incomplete rows")
    add(
        "--missing-values",
        nargs="+",
        action="extend",
        metavar="MARK",
        help="text and numbers that mean a missing value, beyond the usual marks",
    )
    add("--layer", help="the sheet, layer, R object or file of an archive to read")
    add("--encoding", help="such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
