"""Neurons and glia generated from a few numbers."""

from spinprint.substrates.branched.kind import Branched

__all__ = ["Branched"]
