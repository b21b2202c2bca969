"""Substrates: each kind's parameters, geometry and volume fractions. `kinds` lists them."""
