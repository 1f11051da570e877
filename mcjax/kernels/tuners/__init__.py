"""The tuners, which adapt a kernel's settings during warm-up. All of it is NumPy, on the host."""
