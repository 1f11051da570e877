"""How a fit says that a target is not of its kind."""


class UnsuitedError(Exception):
    """A strategy of warm-up cannot serve this target. The message is the reason, as a clause.

    Attributes:
        is_final: whether a later look, from other points, would find the same.
    """

    def __init__(self, reason: str, *, is_final: bool) -> None:
        super().__init__(reason)
        self.is_final = is_final
