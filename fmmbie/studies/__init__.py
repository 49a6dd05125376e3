"""Running a case: its steps, sweeps over wavenumber, and scaling studies."""
