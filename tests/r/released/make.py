"""Run with version 0.1.0, this wrote a small map and a small cross-check, with its table."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import fdalag
from fdalag.r_bridge import CrossCheck, crosscheck

HERE = Path(__file__).parent
recording = import_module("fdalag.r_bridge.recording")

grid = fdalag.example("storm1996").isel(lat=slice(14, 16), lon=slice(20, 23))
options = {"period": "day", "time_varying": False, "workers": 1}
fdalag.fit_map(grid, "t_anom", {"v_anom": ("0h", "24h")}, out=HERE / "map.nc", **options)

study, answers = recording.read(HERE.parent / "recorded" / "liu2019-epanechnikov.npz")
answers = {key: answers[key] for key in ("fdapace::Lwls1D x2", "fdapace::FPCA x2")}
lagged = crosscheck(
    fdalag.simulate("rich", 10), response="y", lags={"x1": (0.1, 0.4)}, peers="mgcv"
)
lagged.save(HERE / "check.npz")
lag_study, lag_answers = recording.read(HERE / "check.npz")
study = replace(study, variables={"x2": study.variables["x2"]}, lag_problem=lag_study.lag_problem)
both = CrossCheck(study, answers | lag_answers)
both.save(HERE / "check.npz")
both.table.to_csv(HERE / "check.csv", index=False)
