"""Errors that name the place of a bad entry."""


class NotFiniteError(ValueError):
    """An input holds NaN or infinity; `index` is the first such entry."""

    def __init__(self, name: str, index: tuple[int, ...]) -> None:
        super().__init__(name, index)
        self.name, self.index = name, index

    def __str__(self) -> str:
        return f"{self.name} holds NaN or infinity {self._place} (counted from 0): drop or fill such values"

    @property
    def _place(self) -> str:
        if len(self.index) == 2:
            return f"in row {self.index[0]}, column {self.index[1]}"
        if len(self.index) == 1:
            return f"at entry {self.index[0]} of its one row, row 0"
        return f"in row {self.index[0]}, at index {self.index}"


class MissingValueError(NotFiniteError):
    """A frame or a column holds a null; `label` is the column's own name, if it has one."""

    def __init__(self, name: str, index: tuple[int, ...], label: object = None) -> None:
        super().__init__(name, index)
        self.label = label

    def __str__(self) -> str:
        place = f"in row {self.index[0]}" if len(self.index) == 1 else self._place
        named = "" if self.label is None else f"; the column is named {self.label!r}"
        return (
            f"{self.name} has a missing value (null or NaN) {place} (counted from 0{named}): "
            "drop or fill such values"
        )
