"""The part of each data set that the networks are fitted to. The rest is left to judge them on."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from galecast.farm.recording.readings import PERIOD
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study.series import FarmSeries, farm_series

# The year and month at which each set's later part begins. The farms of `longyuan` cover different years, so the first
# half of each is used.
UNTIL = {"gb-offshore": (2021, 1), "gefcom2012": (2010, 7), "gefcom2014": (2012, 7), "europe": (2014, 1)}
WITH_FARMS_LEFT_OUT = "europe", "longyuan"  # Every third farm of these is left out whole.


def earlier_part(folder: Path, name: str, period_minutes: int, left_out: bool = False) -> list[FarmSeries]:
    """The earlier months of a set's farms that are fitted to; or, with `left_out`, of those that are not."""
    settings = Settings.model_construct(period_minutes=period_minutes)
    farms, _ = farm_series(read([folder / name], ReadOptions(), settings.period_seconds), settings)
    found = []
    for number, farm in enumerate(farms):
        if (name in WITH_FARMS_LEFT_OUT and number % 3 == 2) == left_out:
            end = float(np.median(farm.period))
            if name in UNTIL:
                end = datetime(*UNTIL[name], 1, tzinfo=UTC).timestamp() / settings.period_seconds
            found.append(FarmSeries.of(farm.farm_id, farm.rows[farm.rows[:, PERIOD] < end], farm.outlooks))
    return found
