"""Signals inside simple pores, by Grebenkov's multiple correlation function approach."""

from spinprint.solvers.mcf.pores import box, cylinder, cylinders, free, sphere, spheres

__all__ = ["box", "cylinder", "cylinders", "free", "sphere", "spheres"]
