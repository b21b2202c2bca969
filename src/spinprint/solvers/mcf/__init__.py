"""Signals inside simple pores, by Grebenkov's multiple correlation function approach."""

from spinprint.solvers.mcf.pores import box, cylinder, free, scaled_packs, sphere

__all__ = ["box", "cylinder", "free", "scaled_packs", "sphere"]
