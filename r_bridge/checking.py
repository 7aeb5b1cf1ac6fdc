"""Run the checks, live or from a recording, and hold their verdicts."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import fdalag
from fdalag.errors import DataError
from fdalag.r_bridge import against_fdapace, against_splines, recording, session
from fdalag.r_bridge.comparison import Check, Comparison
from fdalag.r_bridge.session import Answer, PeerError, RUnavailableError
from fdalag.r_bridge.study import Study, prepare

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PACKAGES = ("fdapace", "refund", "mgcv")
_COLUMNS = ["variable", "quantity", "peer", "function", "measure"]
_COLUMNS += ["difference", "tolerance", "verdict", "plain_difference", "note"]


class CrossCheck:
    """fdalag beside the R packages. Printing it gives the table, the notes and the verdict.

    Attributes
    ----------
    table
        One row a comparison: `variable`, `quantity`, `peer` (with its version), `function`,
        `measure`, `difference`, `tolerance`, `verdict` ("agrees", "DIFFERS" or "not run").
        Where a convention of the peer had to be allowed for, `note` names it, and
        `plain_difference` is the difference without that allowance.
    agreed
        Whether something was compared, and nothing differs.
    """

    def __init__(self, study: Study, answers: Mapping[str, Answer | str]) -> None:
        """`answers` holds each check's answer, or the reason why there is none."""
        self._study, self._answers = study, answers
        self._compared: list[tuple[Check, Comparison]] = []
        rows = []
        for check in _checks(study):
            answer = answers.get(check.key)
            if isinstance(answer, str):
                named = [check.subject, "", check.package, check.function, ""]
                rows.append([*named, np.nan, np.nan, "not run", np.nan, answer])
            elif answer is not None:
                for found in check.compare(answer):
                    self._compared.append((check, found))
                    named = [check.subject, found.quantity, answer.peer, check.function]
                    numbers = [found.measure, found.difference, found.tolerance]
                    verdict = "agrees" if found.agrees else "DIFFERS"
                    plain = found.plain_difference or found.difference
                    rows.append([*named, *numbers, verdict, plain, found.convention])
        self.table = pd.DataFrame(rows, columns=_COLUMNS)
        self.agreed = bool(self._compared) and all(found.agrees for _, found in self._compared)

    def plot(self) -> Figure:
        """Our results as lines, with the peers' as markers over them."""
        from fdalag.r_bridge.overlay import overlay

        return overlay(self._compared, self._study.time_unit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Record the curves, the settings and the peers' answers, for `replay`."""
        recording.write(path, self._study, self._answers)

    def __repr__(self) -> str:
        run = self.table[self.table.verdict != "not run"]
        notes = list(dict.fromkeys(run.note[run.note != ""]))
        marks = {note: f" [{number}]" for number, note in enumerate(notes, 1)}
        rows = [["variable", "quantity", "peer", "difference", "tolerance", "verdict"]]
        for row in run.to_dict("records"):
            peer, verdict = f"{row['peer']} {row['function']}", row["verdict"]
            numbers = f"{row['difference']:.1e}", f"{row['tolerance']:g}"
            mark = row["note"] and f"{marks[row['note']]} (else {row['plain_difference']:.1e})"
            rows.append([row["variable"], row["quantity"], peer, *numbers, verdict + mark])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows] + [""]
        lines += [textwrap.fill(f"{mark.strip()} {note}", 100) for note, mark in marks.items()]
        lines += self._study.notes
        for reason, skipped in self.table.drop(run.index).groupby("note", sort=False):
            functions, names = (", ".join(skipped[c].unique()) for c in ("function", "variable"))
            whole = len(skipped) == (self.table.peer.isin(skipped.peer)).sum() > 2
            lines.append(f"Not run: {functions}{'' if whole else f' on {names}'}: {reason}")
        differing = int((run.verdict == "DIFFERS").sum())
        verdict = f"{differing} of {len(run)} differ" if differing else f"All {len(run)} agree"
        return "\n".join([*lines, f"{verdict}." if len(run) else "Nothing could be compared."])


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
) -> CrossCheck:
    """Compare fdalag with fdapace, refund and mgcv on your own data.

    Parameters
    ----------
    data
        Whatever `fdalag.curves` takes. Large data are thinned, and the result says how.
    variables
        The curves whose smoothers and FPCA are compared: by default those of the lag model,
        or without one, all.
    response, lags, period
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
    >>> data, lags = fdalag.simulate("rich", 50), {"x1": (0.1, 0.4), "x2": (0.1, 0.4)}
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
    if response is None and set(wanted) - set(absent) <= {"mgcv"}:
        raise RUnavailableError(
            "Smoothers and FPCA are compared with the R packages fdapace and refund. In R, run "
            "install.packages(c('fdapace', 'refund')); or give a response and its lags, to compare "
            "the lag model with mgcv."
        )
    names = [variables] if isinstance(variables, str) else variables
    if set(wanted) == {"mgcv"}:
        names = []
    study = prepare(fdalag.curves(data), names, response, lags, period, bandwidth, kernel)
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
    >>> data, lags = fdalag.simulate("rich", 50), {"x1": (0.1, 0.4), "x2": (0.1, 0.4)}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "check.npz")
    ...     crosscheck(data, response="y", lags=lags, peers="mgcv").save(path)
    ...     replay(path).agreed
    True
    """
    return CrossCheck(*recording.read(path))


def _checks(study: Study) -> Iterator[Check]:
    yield from against_fdapace.checks(study)
    yield from against_splines.checks(study)


def _ask(check: Check) -> Answer | str:
    try:
        return check.ask()
    except PeerError as error:
        return str(error)
