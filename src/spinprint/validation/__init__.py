"""Studies that check the simulator against independent results."""

import argparse


def add_command(parser: argparse.ArgumentParser) -> None:
    """The arguments of `spinprint validate`."""
