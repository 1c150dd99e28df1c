"""The model as pure JAX functions, which know no solver and no file."""
