"""The exceptions that torchplan raises on purpose."""


class InputError(ValueError):
    """A file, setting or engine gave something unusable. The message names the cause."""
