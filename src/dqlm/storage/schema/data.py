"""The saved names of a series and its scale."""

from dqlm.series import Calendar, Series
from dqlm.series.grid import Frequency, Grid
from dqlm.series.stamps import Style
from dqlm.spec.response import Response, Scaling, Support
from dqlm.spec.transforms import Transform
from dqlm.storage.schema.kind import kind

_SCALING = "transform centre unit"

# fmt: off
DATA = (
    kind("calendar", Calendar, "grid style ticks=kept"),
    kind("grid", Grid, "interval=step origin day time_of_day utc"),
    kind("interval", Frequency, "unit size weekmask"),
    kind("time-style", Style, "kind zone period resolution"),
    kind("series", Series, "values calendar name columns notes future unusable"),
    kind("support", Support, "counts lower upper rate"),
    kind("transform", Transform, "name power shift divisor offset ceiling"),
    kind("scaling", Scaling, _SCALING),
    kind("response", Response,
         f"{_SCALING} observed jittered=continuous working=scored fitted=values support linked"),
)
# fmt: on
