"""The steps that solvers share. Each name below imports only those that follow it.

`diagnosis` gives any estimate its misfit, error estimate and doubts. `mending` fits faulty readings
and escapes local minima. `fits` improve a signal, and `starts` give them one to begin with.
`polarization` has the paper's own steps. `linalg` is linear algebra on any frame, `readings` holds
intensities in standard units, and `progress` reports each step and the stages of long work.
"""
