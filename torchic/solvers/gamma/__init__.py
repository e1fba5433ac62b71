"""The gamma families' derivatives in tensor fits, by the chain rule in place of autograd."""

__all__: list[str] = []
