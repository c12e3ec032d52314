"""Iterations that improve a signal until it fits the readings.

`fitting` minimises one of the `losses` by the L-BFGS of `descent`, and `likelihood` chooses the
loss too. `message_passing` and `reflections` do not descend, and so can leave a local minimum.
`anderson` speeds up a fixed-point iteration, and `stopping` has the rules by which solvers end.
"""
