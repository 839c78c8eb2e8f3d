"""What a user does: train, invert, calibrate, predict, load and save."""
