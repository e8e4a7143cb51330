"""A fit in a file, with everything that its frames, draws and forecasts come from."""

from dqlm.files.atomic import AnyPath
from dqlm.forecasting.fitting import Fitted
from dqlm.forecasting.forecaster import Forecaster
from dqlm.storage.archive import Archive, locked, write_archive
from dqlm.storage.records import pack


def save_fit(path: AnyPath, fitted: Fitted, forecaster: Forecaster | None) -> None:
    record = pack({"fit": fitted, "forecaster": forecaster})
    with locked(path):
        write_archive(path, "fit", [fitted.compiled.series.name], [record])


def load_fit(path: AnyPath) -> tuple[Fitted, Forecaster | None]:
    with Archive(path, "fit") as archive:
        saved = archive.load(0)
    return saved["fit"], saved["forecaster"]
