"""The forward-model seam, with the emulator and a user's own TensorFlow function."""
