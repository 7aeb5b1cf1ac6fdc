"""Run the checks, live or from a recording, and hold their verdicts."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import fdalag
from fdalag.errors import DataError

from . import against_fdapace, against_pinned, against_splines, recording, session
from .comparison import AGREES, DIFFERS, EXPLAINED, NOT_RUN, Check, Comparison
from .listing import as_text
from .session import Answer, PeerError, RUnavailableError
from .study import Study, prepare

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PACKAGES = ("fdapace", "refund", "mgcv", "dlnm")
_FOR_LAG_MODELS = {"mgcv", "dlnm"}
_BLANK = {
    **dict.fromkeys(("variable", "quantity", "peer", "function", "measure"), ""),
    **{"difference": np.nan, "tolerance": np.nan, "verdict": ""},
    **{"plain_difference": np.nan, "note": ""},
}


class CrossCheck:
    """fdalag beside the R packages. Printing it gives the table, the notes and the verdict.

    Attributes
    ----------
    table
        One row a comparison: `variable`, `quantity`, `peer` (with its version), `function`,
        `measure`, `difference`, `tolerance`, `verdict`, `plain_difference` and `note`. The verdict
        is "agrees"; "explained", if `plain_difference` is too large but `difference`, which allows
        for the convention that `note` names, is not; "DIFFERS"; "for information", if the peer's
        estimator is not ours; or "not run", with the reason in `note`.
    agreed
        Whether something agrees, and nothing differs. The last two verdicts count for neither.
    """

    def __init__(self, study: Study, answers: Mapping[str, Answer | str]) -> None:
        """`answers` holds each check's answer, or the reason why it was not asked."""
        self._study, self._answers = study, answers
        self._compared: list[tuple[Check, Comparison]] = []
        rows = []
        for check in _checks(study):
            answer = answers.get(check.key)
            row = {**_BLANK, "variable": check.subject, "function": check.function}
            if isinstance(answer, str):
                rows.append({**row, "peer": check.package, "verdict": NOT_RUN, "note": answer})
            elif answer is not None and answer.failure:
                rows.append(
                    {**row, "peer": answer.peer, "verdict": NOT_RUN, "note": answer.failure}
                )
            elif answer is not None:
                for found in check.compare(answer):
                    self._compared.append((check, found))
                    rows.append({**row, "peer": answer.peer, **_columns(found)})
        self.table = pd.DataFrame(rows, columns=list(_BLANK))
        verdicts = set(self.table["verdict"])
        self.agreed = bool(verdicts & {AGREES, EXPLAINED}) and DIFFERS not in verdicts

    def plot(self) -> Figure:
        """Our results as lines, with the peers' as markers over them."""
        from .overlay import overlay

        return overlay(self._compared, self._study.time_unit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Record the curves, the settings, the fit and the peers' answers, for `replay`."""
        recording.write(path, self._study, self._answers)

    def __repr__(self) -> str:
        return as_text(self.table, self._study.notes)


def crosscheck(
    data: Any,
    variables: str | Sequence[str] | None = None,
    *,
    response: str | None = None,
    lags: Any = None,
    period: str | None = None,
    bandwidth: float | str | None = None,
    kernel: str = "gaussian",
    peers: str | Sequence[str] | None = None,
    **options: Any,
) -> CrossCheck:
    """Compare fdalag with fdapace, refund, mgcv and dlnm on your own data.

    Parameters
    ----------
    data
        Whatever `fdalag.curves` takes. Large data are thinned, and the result says how.
    variables
        The curves whose smoothers and FPCA are compared: by default those of the lag model,
        or without one, all.
    response, lags, period, **options
        As for `fdalag.fit`, to compare the lag model too. A searched window is found first, and
        then given to both sides.
    bandwidth, kernel
        Given to both sides. By default the bandwidths are those that fdalag chooses.
    peers
        The R packages to ask, each of which must be installed. By default, those that are.

    Examples
    --------
    >>> import fdalag
    >>> from fdalag.r_bridge import crosscheck
    >>> data, lags = fdalag.simulate("rich", 40), {"x1": (0.1, 0.4)}
    >>> crosscheck(data, response="y", lags=lags, peers="mgcv").agreed
    True
    """
    wanted = PACKAGES if peers is None else [peers] if isinstance(peers, str) else list(peers)
    if not wanted or set(wanted) - set(PACKAGES):
        raise DataError(f"peers must be among {', '.join(PACKAGES)}, not {peers!r}.")
    absent = {}
    for package in wanted:
        if peers is not None:
            session.require(package)
        elif session.package_version(package) is None:
            absent[package] = f"{package} is not installed. In R: install.packages({package!r})"
    if response is None and set(wanted) - set(absent) <= _FOR_LAG_MODELS:
        raise RUnavailableError(
            "Smoothers and FPCA are compared with the R packages fdapace and refund. In R, run "
            "install.packages(c('fdapace', 'refund')); or give a response and its lags, to compare "
            "the lag model with mgcv."
        )
    names = [variables] if isinstance(variables, str) else variables
    if set(wanted) <= _FOR_LAG_MODELS:
        names = []
    study = prepare(fdalag.curves(data), names, response, lags, period, bandwidth, kernel, options)
    answers = {
        check.key: absent.get(check.package) or check.obstacle or _ask(check)
        for check in _checks(study)
        if check.package in wanted
    }
    return CrossCheck(study, answers)


def replay(path: str | os.PathLike[str]) -> CrossCheck:
    """Repeat a saved cross-check without R: fdalag computes afresh, the peers' side is read.

    Examples
    --------
    >>> import fdalag, pathlib, tempfile
    >>> from fdalag.r_bridge import crosscheck, replay
    >>> data, lags = fdalag.simulate("rich", 40), {"x1": (0.1, 0.4)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "check.npz")
    ...     crosscheck(data, response="y", lags=lags, peers="mgcv").save(path)
    ...     replay(path).table["function"].iloc[-1]
    'bam'
    """
    return CrossCheck(*recording.read(path))


def _checks(study: Study) -> Iterator[Check]:
    yield from against_fdapace.checks(study)
    yield from against_pinned.checks(study)
    yield from against_splines.checks(study)


def _columns(found: Comparison) -> dict[str, Any]:
    return {
        **{name: getattr(found, name) for name in ("quantity", "measure", "difference")},
        "tolerance": np.nan if found.tolerance is None else found.tolerance,
        "verdict": found.verdict,
        "plain_difference": found.plain_difference or found.difference,
        "note": found.convention,
    }


def _ask(check: Check) -> Answer:
    try:
        return check.ask()
    except PeerError as error:
        return Answer({}, session.require(check.package), failure=str(error))
