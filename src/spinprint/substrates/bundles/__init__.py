"""Bundles of fibres that wind past each other in a periodic cube."""
