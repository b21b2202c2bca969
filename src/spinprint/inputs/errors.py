"""The one error that a user's input raises."""


class InputError(ValueError):
    """The user's input is wrong.

    The message names the file or key and the cause, and is shown as it is.
    """
