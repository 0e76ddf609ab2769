"""The dashboard as one file, which needs no collector and no network."""

from pathlib import Path

from walkfit_collector import page, view
from walkfit_collector.store import Store
from walkfit_core.errors import InputError
from walkfit_core.files import write_atomically

MAX_RUNS = 6


def write_report(store: Store, path: Path, run: str | None = None) -> None:
    """Write an HTML report of `run`.

    By default it shows the newest run, with a few earlier ones to overlay.
    """
    runs = store.runs(limit=MAX_RUNS) if run is None else [store.summary(run)]
    launches = dict.fromkeys(summary.launch for summary in runs)
    data = {
        "runs": [view.summary(summary) for summary in runs],
        "launches": [view.launch(store.launch(launch)) for launch in launches],
        "fleets": [view.fleet(status) for status in map(store.fleet, launches) if status],
        "views": [view.build(store.recording(summary.id)) for summary in runs],
    }
    try:
        write_atomically(path, page.render(data))
    except OSError as error:
        raise InputError(f"Cannot write the report {path} ({error.strerror}); choose another file.") from None
