"""Roads, demand and junctions: validated NumPy data, with no JAX."""
