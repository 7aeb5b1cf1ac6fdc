"""The innovations of errors that are correlated from one row to the next, in linear time."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fdalag.core.samples import Array
from fdalag.core.spline.algebra import lapack

# With many values beyond a few columns, runs of rows are filtered by small matrices. LAPACK's
# recursion takes one value at a time, which is several times slower.
_FEW_COLUMNS, _MANY_VALUES, _RUN = 6, 10_000, 12


class SerialFilter:
    """For errors e whose differences e[t] - carry[t - 1] e[t - 1] have a tridiagonal covariance,
    with this `diagonal` and the entries `below` it. Its Cholesky factor leaves the innovations.
    """

    def __init__(self, diagonal: Array, below: Array | None = None, carry: Array | None = None):
        self.variances, self._feedback, self._carry = diagonal, None, carry
        if below is not None:
            self.variances, self._feedback, _ = lapack().dpttrf(diagonal, below)
        self._scale = 1 / np.sqrt(self.variances)[:, None]

    @property
    def reach(self) -> int:
        """The rows after which a row's weight in the innovations is below rounding."""
        if self._feedback is None:
            return 0
        slowest = min(max(np.abs(self._feedback).max(), 1e-12), 1 - 1e-12)
        return min(int(np.log(1e-12) / np.log(slowest)) + 2, len(self._scale))

    def __call__(self, *parts: Array) -> Array:
        """(rows, columns) the standardised innovations of these columns, side by side."""
        rows, width = len(self._scale), sum(part.shape[1] for part in parts)
        if self._feedback is not None and rows * (width - _FEW_COLUMNS) > _MANY_VALUES:
            return self._by_runs(parts, width)
        columns = np.empty((rows, width), order="C" if self._feedback is None else "F")
        np.concatenate(parts, axis=1, out=columns)
        if self._carry is not None:
            columns[1:] -= self._carry[:, None] * columns[:-1]
        if self._feedback is not None:
            columns = _recursion(self._feedback, columns)
        columns *= self._scale
        return columns

    def transposed(self, columns: Array) -> Array:
        """(rows, columns) times the filter's transpose."""
        back = columns * self._scale
        if self._feedback is not None:
            back = _recursion(self._feedback[::-1], back[::-1])[::-1]
        if self._carry is not None:
            back[:-1] -= self._carry[:, None] * back[1:]
        return back

    def _by_runs(self, parts: tuple[Array, ...], width: int) -> Array:
        """All that a run needs of the earlier ones is the prediction of its first row."""
        within, onward = self._run_matrices
        count, rows = len(within), len(self._scale)
        whole, runs = (count - 1) * _RUN, np.empty((count, _RUN + 1, width))
        runs[-1] = 0
        np.concatenate(
            [part[:whole].reshape(count - 1, _RUN, part.shape[1]) for part in parts],
            2,
            runs[:-1, 1:],
        )
        np.concatenate([part[whole:] for part in parts], 1, runs[-1, 1 : rows - whole + 1])
        runs[0, 0] = 0
        if count > 1:
            runs[1:, 0] = _recursion(
                -onward[1:-1, 0], (onward[:-1, None, 1:] @ runs[:-1, 1:])[:, 0]
            )
        return (within @ runs).reshape(-1, width)[:rows]

    @cached_property
    def _run_matrices(self) -> tuple[Array, Array]:
        """From the prediction of a run's first row and the run's rows: (runs, rows, 1 + rows) to
        its innovations, and (runs, 1 + rows) to the prediction of the next run's first row.
        """
        assert self._feedback is not None
        rows = len(self._scale)
        steps = np.zeros((3, -(-rows // _RUN) * _RUN))
        steps[0, : rows - 1] = -self._feedback
        steps[1, : rows - 1] = self._feedback + (0 if self._carry is None else self._carry)
        steps[2, :rows] = self._scale[:, 0]
        kept, gained, scale = steps.reshape(3, -1, _RUN).transpose(0, 2, 1)
        predictions = np.zeros((_RUN + 1, _RUN + 1, kept.shape[1]))
        predictions[0, 0] = 1
        for row in range(_RUN):
            np.multiply(predictions[row, : row + 1], kept[row], out=predictions[row + 1, : row + 1])
            predictions[row + 1, row + 1] = gained[row]
        within = (np.eye(_RUN, _RUN + 1, 1)[:, :, None] - predictions[:-1]) * scale[:, None]
        return np.ascontiguousarray(within.transpose(2, 0, 1)), predictions[-1].T.copy()


def _recursion(feedback: Array, columns: Array) -> Array:
    """Each row less `feedback` times the result for the row before; perhaps in place."""
    band = np.empty((2, len(columns)), order="F")  # LAPACK reads only what is above the diagonal
    band[0, 1:] = feedback
    return lapack().dtbtrs(band, columns, "U", "T", "U", overwrite_b=True)[0]
