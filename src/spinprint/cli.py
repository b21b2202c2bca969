"""The spinprint command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from spinprint import __version__, validation
from spinprint.inputs.errors import InputError
from spinprint.inputs.notices import show_notices


def _build(args: argparse.Namespace) -> int:
    from spinprint.workflow.launch import run_snakemake

    return run_snakemake(args.config, args.flags)


def _fit(args: argparse.Namespace) -> int:
    from spinprint.commands.fit import fit_scan

    options = {k: v for k, v in vars(args).items() if k not in ("run", "dictionary")}
    fit_scan(args.dictionary, **options)
    print(f"maps written to {args.out}")
    return 0


def _export(args: argparse.Namespace) -> int:
    from spinprint.dictionary.export import export
    from spinprint.dictionary.reader import open_dictionary

    export(open_dictionary(args.dictionary), args.out, args.protocol)
    return 0


def _info(args: argparse.Namespace) -> int:
    from spinprint.dictionary.reader import open_dictionary
    from spinprint.dictionary.summary import summarise
    from spinprint.plan.finished import stale_maps
    from spinprint.plan.paths import Paths

    dictionary = open_dictionary(args.dictionary)
    print(summarise(dictionary))
    for notice in stale_maps(Paths(dictionary.path), dictionary.attrs["build"]).values():
        print(notice)
    return 0


def _init(args: argparse.Namespace) -> int:
    from spinprint.workflow import FOLDER

    starter = (FOLDER / "config" / "starter.yaml").read_bytes()
    try:
        with args.path.open("xb") as file:
            file.write(starter)
    except FileExistsError:
        raise InputError(f"{args.path} already exists; give another name") from None
    print(f"wrote {args.path}; edit it, then run: spinprint build {args.path}")
    return 0


def _number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spinprint", description="Build dictionaries of diffusion-MRI signals, and fit scans."
    )
    parser.add_argument("--version", action="version", version=f"spinprint {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    init = commands.add_parser("init", help="write a commented starter config")
    init.add_argument("path", nargs="?", type=Path, default=Path("config.yaml"))
    init.set_defaults(run=_init)

    build = commands.add_parser("build", help="build the dictionary that a config describes")
    build.add_argument("config", type=Path)
    build.add_argument(
        "flags",
        nargs=argparse.REMAINDER,
        help="Snakemake's flags, such as --cores 4, --dry-run or --profile slurm",
    )
    build.set_defaults(run=_build)

    info = commands.add_parser("info", help="describe a dictionary")
    info.add_argument("dictionary", type=Path)
    info.set_defaults(run=_info)

    fit = commands.add_parser("fit", help="fit a scan with a dictionary")
    fit.add_argument("dictionary", type=Path)
    fit.add_argument("dwi", type=Path, help="the scan, a 4-D NIfTI image")
    fit.add_argument("--out", type=Path, required=True, help="the folder for the maps")
    fit.add_argument("--protocol", help="needed if the dictionary has several")
    fit.add_argument("--mask", type=Path)
    fit.add_argument(
        "--peaks",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        help="fascicle directions; estimated if absent",
    )
    fit.add_argument("--peaks-frame", choices=["auto", "fsl", "scanner", "voxel"], default="auto")
    fit.add_argument("--csf", action="store_true", help="add free water")
    fit.add_argument(
        "--csf-diffusivity-um2-ms", type=float, default=3.0, metavar="D", help="3 if absent"
    )
    fit.add_argument(
        "--model",
        choices=["parallel", "dispersed", "odf", "powder"],
        default="parallel",
        help="how entries are oriented; parallel if absent. For white matter, take dispersed",
    )
    fit.add_argument(
        "--noise",
        choices=["gaussian", "rician"],
        default="gaussian",
        help="rician allows for the noise floor of magnitude images",
    )
    fit.add_argument(
        "--pools",
        nargs="+",
        action="extend",
        metavar="SUBSTRATE",
        help="substrates that each add a compartment, averaged over orientations",
    )
    fit.add_argument("--bval", type=Path, help="the scan's own b-values")
    fit.add_argument("--bvec", type=Path, help="the scan's own directions")
    fit.add_argument(
        "--sigma", type=_number_or_path, help="the noise level, or its image; estimated if absent"
    )
    fit.add_argument("--substrate", nargs="+", help="try only these substrates' entries")
    fit.add_argument("--threads", type=int, help="all cores if absent")
    fit.set_defaults(run=_fit)

    export = commands.add_parser("export", help="write a .mat for microstructure_fingerprinting")
    export.add_argument("dictionary", type=Path)
    export.add_argument("out", type=Path)
    export.add_argument("--protocol", help="needed if the dictionary has several")
    export.set_defaults(run=_export)

    validation.add_command(commands.add_parser("validate", help="check the simulator yourself"))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    args, unknown = parser.parse_known_args(arguments)
    if unknown:
        advice = "; Snakemake's flags go after the config" if args.run is _build else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{advice}")
    show_notices()
    try:
        return int(args.run(args))
    except (InputError, OSError) as error:
        print(f"spinprint: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
