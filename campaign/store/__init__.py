"""The Zarr store of a campaign.

`layout` says what a store holds, and `files` reads and writes it, with the help of `metadata`,
`chunks`, `disk` and `ownership`. A run calls `opening`, and then fills the store through `writer`
and follows its progress in a `ledger`. `rebuild` makes a new store from old ones, on the layout
from `union`. `dataset`, `status` and `merging` serve the public functions.
"""
