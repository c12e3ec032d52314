"""Decodes a text file in whichever encoding and line ends its editor chose."""

import codecs

#: UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: No-break spaces and the minus sign become their ASCII forms. The byte order mark, the zero-width
#: space and the end-of-file character of DOS are removed.
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)
#: What stands for a byte that could not be decoded.
UNDECODED = "\ufffd"


def decode(data: bytes) -> str:
    """Decode UTF-8, -16 or -32 with any line ends.

    An older code page cannot be recognised from its bytes, so its characters outside ASCII become
    `UNDECODED`. That does no harm in a comment, and the caller refuses it in a value.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    # In UTF-16 with no mark, about every second byte is zero: the high byte of an ASCII character.
    if encoding == "utf-8" and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace").translate(_LOOKALIKES)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
