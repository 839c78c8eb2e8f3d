"""The errors that the package raises on purpose. Each message names the cause and the mend."""


class InputError(ValueError):
    """A file, argument or set-up cannot be used as given."""


class NumericalError(RuntimeError):
    """A solve or a fit failed, so there is no answer to give."""
