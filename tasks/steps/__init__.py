"""What solvers share: polarization, starts, losses, the fit and least squares."""
