"""Outside forward models, the store of their runs, and running them in parallel. Nothing here imports TensorFlow."""
