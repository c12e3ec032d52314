"""How far to trust an estimate, with no truth to compare it with.

`evidence` holds what one application of the design shows, and `glance` passes most estimates on
that alone. For the rest `doubts` asks `fisher` and `symmetry`, which cost as much as a fit or more.
`verdict` puts them together.
"""
