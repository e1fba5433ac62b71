"""The entry-point group through which other packages add to the zoo."""

import threading
from importlib.metadata import entry_points

from torchic.errors import warn

_started: list[bool] = []
_loading = threading.RLock()  # a second thread must wait for the zoo to be whole


def load_plugins() -> None:
    """Import each plugin once, and call it if it is a function. A broken one costs a warning."""
    with _loading:
        if not _started:  # also stops a plugin that uses the zoo from loading itself again
            _started.append(True)
            _load_each()


def _load_each() -> None:
    for entry in entry_points(group="torchic.plugins"):
        try:
            loaded = entry.load()
            if callable(loaded) and not isinstance(loaded, type):
                loaded()
        except Exception as error:
            warn(f"The torchic plugin {entry.name!r} failed to load: {error!r}", RuntimeWarning)
