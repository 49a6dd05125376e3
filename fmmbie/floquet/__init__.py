"""The Floquet–Bloch transform: lattice sums, the IFB rule and Rayleigh expansions."""
