"""KRnet as TensorFlow Probability bijectors."""
