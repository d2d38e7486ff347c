"""The exceptions of the package. The native module raises them by name."""


class Error(Exception):
    """Any failure of earlyjoin.

    Where they are known, `table`, `file`, `column` and `line` say what is at fault. Otherwise they are None.
    """

    def __init__(
        self,
        message: str,
        *,
        table: str | None = None,
        file: str | None = None,
        column: str | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(message)
        self.table, self.file, self.column, self.line = table, file, column, line


class UsageError(Error, ValueError):
    """An argument or a setting is wrong, or a result or a stream has been used up."""


class QueryError(Error):
    """The query is wrong, or has failed while it ran."""


class DataError(Error):
    """A table is damaged, is in a form that is not supported, or can be read in two ways."""


class StorageError(Error, OSError):
    """A file, a folder or a store could not be read or written, or has changed while it was in use."""


class OutOfMemoryError(Error, MemoryError):
    """The query needs more memory than its limit allows, even with spilling."""
