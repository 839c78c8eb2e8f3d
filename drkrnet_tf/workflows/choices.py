"""The named settings, in a file that the command line can import without TensorFlow."""

CHOICES = {
    "recipe": ("default", "paper"),
    "method": ("krnet", "pcn", "nuts"),
    "forward": ("solver", "surrogate"),
    "error_model": ("auto", "integrated", "sampled", "none"),
    "schedule": ("quick", "paper"),
    "architecture": ("dense", "printed"),
    "loss": ("preconditioned", "sobel"),
    "scale": ("lnk", "k", "log10k"),
    "example": ("tp1", "tp2", "site", "modflow"),
}
