"""The Bloch–Torrey equation on the skeleton of a branched cell. See docs/branched.md."""
