"""The refusal of trials that do not fit those in a folder."""

from ...common.inputs import InputError


class Conflict(InputError):
    """Its message ends in the ways out. Some of those need flags that only `run` has."""

    def __init__(self, message: str, with_flags_of_run: str) -> None:
        """Joins the two parts with a comma.

        Args:
            message: The cause, and the ways out that `tune` has too.
            with_flags_of_run: Further ways out, such as "or pass --retrain trpo".
        """
        super().__init__(f"{message}, {with_flags_of_run}")
        self.without_flags_of_run = message
