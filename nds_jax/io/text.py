"""Which encoding a text is in."""

import charset_normalizer

# In order of preference. Among all code pages, a short text is often taken for the wrong one.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be"]


def encoding_of(content: bytes) -> str | None:
    """A codec that leaves out any byte order mark; None unless it looks like UTF or Windows-1252."""
    found = [match.encoding for match in charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS)]
    return min(found, key=_ENCODINGS.index).replace("utf_8", "utf_8_sig") if found else None
