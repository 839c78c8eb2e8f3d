"""What a result predicts for a scenario or a changed model: `predict` and `write-models`."""
