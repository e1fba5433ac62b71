"""Each C++ call beside its tensor twin, and the one choice between them."""

__all__: list[str] = []
