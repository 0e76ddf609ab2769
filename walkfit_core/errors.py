"""The errors that a user is meant to read. Each message gives the cause and the remedy."""


class InputError(ValueError):
    """An error in the user's files, flags or set-up. The command line exits with status 2."""


class DataError(InputError):
    """An error in a table's contents. The message may leave the device, so it holds no cell value."""
