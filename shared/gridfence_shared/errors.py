"""The error that a user can mend."""

from os import PathLike


class InputError(ValueError):
    """Bad input. The command line prints it without a traceback and exits with status 2.

    `place` is where the fault lies (a file, with its key or line), `cause` is what is wrong there,
    and `mend` is what to do about it.
    """

    def __init__(self, place: str | PathLike[str], cause: str, mend: str = "") -> None:
        super().__init__(str(place), cause, mend)  # As args, so that it survives pickling.
        self.place, self.cause, self.mend = str(place), cause, mend

    def __str__(self) -> str:
        problem = f"{self.place}: {self.cause.rstrip('.')}."
        return f"{problem} {self.mend}" if self.mend else problem
