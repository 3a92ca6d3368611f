"""How to run a study: batches, devices, memory, clusters and checkpoints."""
