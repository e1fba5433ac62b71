"""The file format of a fit, and the checks of a file's content."""

__all__: list[str] = []
