"""Periodic packs of cylinders and spheres: drawn at random, or read from a list."""

from spinprint.substrates.packing.gamma import random_pack
from spinprint.substrates.packing.lists import read_cylinder_list
from spinprint.substrates.packing.pack import MAX_COUNT, Pack, neighbours

__all__ = ["MAX_COUNT", "Pack", "neighbours", "random_pack", "read_cylinder_list"]
