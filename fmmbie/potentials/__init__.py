"""Layer potentials: kernels, close evaluation, corners and boundary conditions."""
