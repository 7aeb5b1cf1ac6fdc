"""The encoding of a text file."""

from __future__ import annotations

import codecs
import io
import itertools
import re

from fdalag.readers.options import Source

NOT_A_TABLE = "This is not a table, a NetCDF file or an R data file."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [*(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)), "gbk"]


def as_utf8(raw: bytes, source: Source, encoding: str | None) -> bytes:
    """A file's bytes in UTF-8. A byte-order mark overrides `encoding`."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and (head := raw[:2000]).count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            raw.isascii() or raw.decode()
            return raw
        except UnicodeDecodeError:
            encoding = _guess_code_page(raw, source)
    try:
        return raw.decode(encoding).lstrip("\ufeff").encode()
    except LookupError:
        raise source.error(f"Unknown encoding {encoding!r}.") from None
    except ValueError:
        raise source.error(
            f"This is not complete {encoding} text. If it is a table, name its encoding=."
        ) from None


def _guess_code_page(raw: bytes, source: Source) -> str:
    if re.search(rb"[\x00-\x08]", raw[:4096]):
        raise source.error(NOT_A_TABLE)
    lines = list(itertools.islice((ln for ln in io.BytesIO(raw) if not ln.isascii()), 500))
    sample = b"".join(lines)
    undecoded = sample.decode(errors="replace").count("\ufffd")
    if len(re.findall(rb"[\xc2-\xc5\xd0\xd1][\x80-\xbf]", sample)) >= max(undecoded, 1):
        raise source.error("The file mixes UTF-8 with another encoding. Save it again as UTF-8.")
    # Western text has accents here and there; other scripts have whole words of high bytes.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        source.note("The text is not UTF-8 and was read as cp1252; encoding= overrides that.")
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise source.error("The text is not UTF-8. Name its encoding=, such as 'cp1250'.")
    source.warn(f"The text is not UTF-8 and was read as {best.encoding}; encoding= overrides that.")
    return best.encoding
