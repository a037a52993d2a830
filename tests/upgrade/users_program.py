"""A user's program, written against the five public names of release d140d51. It prints what it finds as JSON."""

import json
import sys

import polars as pl

from galecast import Backtest, Data, GalecastError, backtest, read

data = read(sys.argv[1], timezone="UTC", period_minutes=30)
own = Data(readings=data.readings.filter(pl.col("farm_id") != "F3"), actions=data.actions, outlooks=data.outlooks)
result = backtest(
    own, models=["online-quantile", "fleet"], steps=2, test_from="2024-01-03", portfolios={"p": ["F0", "F1"]}
)
assert isinstance(result, Backtest)
try:
    backtest(data, farms="f0")
except GalecastError as error:
    refusal = str(error)

frames = {
    **vars(data),
    "forecasts": result.forecasts,
    "scores": result.scores.with_columns(pl.col(pl.Float64).round(9)),
}
columns = {
    f"{name}.{column.name}": [str(column.dtype), *column.to_list()]
    for name, frame in frames.items()
    for column in frame
}
print(json.dumps({"refusal": refusal, **columns}, default=str))
