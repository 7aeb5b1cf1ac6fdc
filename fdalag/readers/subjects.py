"""Subject labels: whole numbers or text, matched across sources by how they are written."""

from __future__ import annotations

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd

from fdalag.core.samples import Array
from fdalag.dataset.time.calendars import show

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")


def label_text(label: object) -> str:
    """How a label is written: 7, 7.0 and "7" are all "7", and "007" stays."""
    if type(label) is str and label.isascii():
        return label.strip("\0").strip()
    if isinstance(label, bytes):
        try:
            return label_text(label.decode())
        except UnicodeDecodeError:
            return label_text(label.decode("latin-1"))
    if isinstance(label, str):
        return unicodedata.normalize("NFC", label.replace("\xa0", " ").strip("\0").strip())
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return show(label) if isinstance(label, datetime.date | np.datetime64) else str(label)


def as_labels(raw: Array, from_text: bool = False) -> Array:
    """Labels as int64 if all are whole numbers, else as text. A DataFrame's "7" stays text."""
    if raw.dtype.kind == "i":
        return raw.astype(np.int64, copy=False)
    texts = [label_text(label) for label in raw]
    if from_text and all(re.fullmatch(r"-?\d+\.0", text) for text in texts):
        texts = [text.removesuffix(".0") for text in texts]  # whole numbers that were floats
    typed = from_text or not any(isinstance(label, str | bytes) for label in raw)
    if typed and all(map(_WHOLE.fullmatch, texts)):
        return np.array([int(text) for text in texts], np.int64)
    return np.array(texts, object)


def as_text(labels: Array) -> Array:
    """Labels as Python strings."""
    return labels if labels.dtype.kind == "O" else labels.astype(str).astype(object)


def positions(labels: Array, among: Array) -> Array:
    """Where each label stands in `among`, or -1."""
    if labels.dtype.kind != among.dtype.kind:
        labels, among = as_text(labels), as_text(among)
    return np.asarray(pd.Index(among).get_indexer(pd.Index(labels)))
