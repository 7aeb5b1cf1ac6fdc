"""Record what fdapace, refund and mgcv compute on simulated and shipped data.

With rpy2 and the three R packages installed:    python tests/r/record.py [NAME...]
Each file in `recorded/` holds its own input, so the tests need neither R nor this script.
"""

import sys
from pathlib import Path

import numpy as np

import fdalag
from fdalag.r_bridge import crosscheck

PEERS = ("fdapace", "refund", "mgcv")


def continuous_times(n: int) -> object:
    """Two related variables, with 3 to 9 points a subject at times that never repeat."""
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((n, 2)) * [2, 1]
    variables = {}
    for phase, name in enumerate("uv"):
        times = [np.sort(rng.uniform(0, 10, rng.integers(3, 10))) for _ in range(n)]
        shapes = [np.cos(np.pi * np.outer(t, [1, 2]) / 10 + phase) for t in times]
        values = [
            np.sin(t / 2) + shape @ own + 0.5 * rng.standard_normal(len(t))
            for t, shape, own in zip(times, shapes, scores, strict=True)
        ]
        variables[name] = values, times
    return fdalag.from_lists(**variables)


def cases() -> dict[str, dict]:
    river = fdalag.example("fulda").assign(log_flow=lambda data: np.log(data["discharge"]))
    storm = fdalag.curves(fdalag.example("storm1996")).isel(subject=slice(None, None, 16))
    known = dict.fromkeys(("x1", "x2"), (0.1, 0.4))
    return {
        "rich-gaussian": {
            **{"data": fdalag.simulate("rich", 100), "variables": list(known)},
            **{"response": "y", "lags": known},
        },
        "liu2019-epanechnikov": {
            "data": fdalag.simulate("liu2019", 100),
            "variables": list(known),
            "kernel": "epanechnikov",
        },
        "continuous-gaussian": {"data": continuous_times(120)},
        "continuous-epanechnikov": {"data": continuous_times(120), "kernel": "epanechnikov"},
        "fulda-gaussian": {
            **{"data": river, "variables": ["tmean", "log_flow"], "period": "year"},
            **{"response": "log_flow", "lags": {"precip": (0, 60)}},
        },
        "storm1996-epanechnikov": {
            **{"data": storm, "kernel": "epanechnikov"},
            **{"response": "t_anom", "lags": {"v_anom": ("0h", "24h")}},
        },
    }


if __name__ == "__main__":
    folder = Path(__file__).with_name("recorded")
    folder.mkdir(exist_ok=True)
    for name, arguments in cases().items():
        if name in sys.argv[1:] or len(sys.argv) == 1:
            result = crosscheck(**arguments, peers=PEERS)
            result.save(folder / f"{name}.npz")
            print(f"{name}\n{result}\n")
