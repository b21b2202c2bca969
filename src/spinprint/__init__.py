"""Dictionaries of diffusion-MRI signals with a stated error."""
