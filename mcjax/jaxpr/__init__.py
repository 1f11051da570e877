"""Read, run and compile the traces of JAX functions."""
