"""The named settings, in a file that the command line can import without TensorFlow."""

from collections.abc import Collection

from drkrnet_tf.errors import InputError

CHOICES: dict[str, Collection[str]] = {
    "recipe": ("default", "thorough", "paper"),
    "method": ("auto", "krnet", "newton", "hmc", "pcn", "nuts", "tempered"),
    "forward": ("solver", "surrogate"),
    "error_model": ("auto", "integrated", "sampled", "none"),
    "schedule": ("quick", "paper"),
    "architecture": ("dense", "printed"),
    "prior_architecture": ("compact", "appendix"),
    "decoder": ("auto", "network", "linear"),
    "likelihood": ("auto", "gaussian", "facies"),
    "symmetry": ("flip-x", "flip-y", "half-turn", "quarter-turn"),
    "loss": ("preconditioned", "sobel"),
    "shipped": ("tp1", "tp2", "channels"),
    "scale": ("lnk", "k", "log10k"),
    "example": ("tp1", "tp2", "channels", "site", "pumping", "modflow"),
    "format": ("esri", "geotiff", "gslib", "modflow", "eclipse"),
    "hold_out": ("test", "well"),
    "weak_sinks": ("share", "pass", "stop"),
}


def require_choice(setting: str, value: str | None) -> None:
    if value is not None and value not in CHOICES[setting]:
        raise InputError(f"{setting} cannot be {value!r}. Choose one of: {', '.join(CHOICES[setting])}.")
