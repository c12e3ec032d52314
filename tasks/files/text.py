"""Text as people save it."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)
UNDECODED = "\ufffd"


def decode(data: bytes) -> str:
    """Decode UTF-8, -16 or -32 with any line ends.

    A legacy code page cannot be told from its bytes, so its characters become `UNDECODED`:
    harmless in a comment, and refused by whoever meets one in a value.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace").translate(_LOOKALIKES)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
