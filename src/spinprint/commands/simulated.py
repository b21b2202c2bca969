"""The flags of the commands that simulate scans. Nothing heavy is imported, so --help is quick."""

from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

from spinprint.commands.flags import add_model_flags, arguments_of


def add_commands(commands: Any) -> None:
    """Each runs the function of its name, in the module of its name, and prints the result."""
    for name, (add_flags, about) in _COMMANDS.items():
        parser = commands.add_parser(name, help=about, description=f"{about.capitalize()}.")
        parser.add_argument("dictionary", type=Path)
        add_flags(parser)

        def run(args: Namespace, name: str = name) -> int:
            command = getattr(import_module(f"spinprint.commands.{name}"), name)
            print(command(args.dictionary, **arguments_of(args)))
            return 0

        parser.set_defaults(run=run)


def _add_measurements(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--protocol", nargs="+", help="needed if the dictionary has several; a list joins them"
    )
    parser.add_argument("--bval", type=Path, help="other b-values, under the protocol's timings")
    parser.add_argument("--bvec", type=Path, help="their directions")


def _add_draws(parser: ArgumentParser, snr: float | None, count: int | None = None) -> None:
    usual = f"otherwise {snr}" if snr else "no noise if absent"
    parser.add_argument("--snr", type=float, default=snr, help=f"m0 over σ; {usual}")
    parser.add_argument("--seed", type=int, default=0, help="otherwise 0")
    if count:
        parser.add_argument(
            "--count", type=int, default=count, help=f"voxels to simulate; otherwise {count:,}"
        )
        parser.add_argument("--threads", type=int, help="all cores if absent")


def _sample(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, help="the Zarr store, as in train.zarr")
    _add_draws(parser, None, 100_000)
    parser.add_argument(
        "--fascicles", type=int, default=1, help="a voxel holds from 1 to so many; otherwise 1"
    )
    _add_measurements(parser)
    add_model_flags(parser, "dispersed")


def _assess(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path("assess.html"), help="the page; otherwise assess.html"
    )
    _add_draws(parser, 30, 2000)
    _add_measurements(parser)
    add_model_flags(parser, "dispersed")


def _design(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, help="the folder for the protocol")
    parser.add_argument("--target", nargs="+", help="the parameters to measure; otherwise all")
    parser.add_argument("--protocol", nargs="+", help="those with the candidates; otherwise all")
    limits = parser.add_argument_group("limits")
    limits.add_argument("--measurements", type=int, help="the budget; otherwise 60")
    limits.add_argument("--minutes", type=float, help="the budget as a time")
    limits.add_argument(
        "--repetition-time-s", type=float, metavar="TR", help="the least time of one volume"
    )
    limits.add_argument(
        "--slices", type=int, help="excitations a volume, each taking its echo time and 30 ms"
    )
    limits.add_argument("--max-gradient-mt-m", type=float, metavar="G", help="the scanner's")
    limits.add_argument(
        "--t2-ms", type=float, metavar="T2", help="the tissue's, if the dictionary has none"
    )
    present = parser.add_argument_group("your present protocol, to compare with")
    present.add_argument("--present", nargs="+", metavar="PROTOCOL", help="in the dictionary")
    present.add_argument("--bval", type=Path, help="its b-values, if they are not that protocol's")
    present.add_argument("--bvec", type=Path, help="their directions")
    _add_draws(parser, 30, 2000)
    add_model_flags(parser, "dispersed")


def _phantom(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, help="the folder for scan and truth")
    tissue = parser.add_argument_group(
        "the tissue", "It is a built-in layout, unless --maps or --tractogram is given."
    )
    tissue.add_argument("--maps", type=Path, metavar="FOLDER", help="a fit's, for a subject's twin")
    tissue.add_argument(
        "--tractogram",
        type=Path,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="one .tck or .trk for each bundle",
    )
    tissue.add_argument("--tissue", type=Path, metavar="YAML", help="each bundle's parameters")
    tissue.add_argument("--mask", type=Path, help="with a tractogram: the voxels that hold tissue")
    tissue.add_argument("--reference", type=Path, metavar="IMAGE", help="gives the grid of voxels")
    tissue.add_argument(
        "--shape", type=int, nargs=3, metavar="N", help="or the layout's grid; otherwise 40 40 3"
    )
    tissue.add_argument("--voxel-mm", type=float, help="and its voxels' size; otherwise 2")
    _add_draws(parser, None)
    faults = parser.add_argument_group("the scanner's faults")
    faults.add_argument("--coils", type=int, default=1, help="in a sum of squares; 1 is Rician")
    faults.add_argument(
        "--drift", type=float, default=0, metavar="SHARE", help="of the signal, lost by the end"
    )
    faults.add_argument(
        "--dropped-slices", type=int, default=0, metavar="N", help="slices that lose their signal"
    )
    _add_measurements(parser)
    add_model_flags(parser)


_COMMANDS = {
    "phantom": (_phantom, "write a simulated scan, with its truth"),
    "sample": (_sample, "write training data: tissue from the prior, with its signals"),
    "assess": (_assess, "say which parameters a protocol measures"),
    "design": (_design, "choose the shells that measure some parameters best"),
}
