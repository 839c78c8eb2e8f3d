"""DR-KRnet."""
