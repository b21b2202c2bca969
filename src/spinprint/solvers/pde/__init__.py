"""The Bloch-Torrey equation among parallel cylinders, on one period of their lattice or pack."""
