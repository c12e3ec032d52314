"""What is missing from a store, in which order and batches, and at what cost."""
