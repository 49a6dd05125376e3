"""Pictures. Each function returns a Matplotlib figure, for `figure.savefig(path)`; none needs a display."""

from fmmbie.plot.figures import dispersion, efficiencies, far_field, field, geometry, modes
from fmmbie.plot.spectra import resonances, spectrum

__all__ = ["dispersion", "efficiencies", "far_field", "field", "geometry", "modes", "resonances", "spectrum"]
