"""The characters of a text file, whatever its encoding."""

import codecs
import re

THOUSANDS = re.compile(r'[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?')
_SIGNS = str.maketrans({'\u2212': '-', '\u00a0': ' ', '\u202f': ' ', '\ufeff': None, '\x1a': None,
                        **{chr(code + 0xfee0): chr(code) for code in range(0x21, 0x7f)}})  # with the full-width forms


def decode(data: bytes, lenient: bool = False) -> str:
    """By the byte-order mark, else as UTF-16 if there are zero bytes, else as UTF-8, else as Latin-1.

    `lenient` is for the start of a file, which may end inside a character.
    """
    marks = {codecs.BOM_UTF32_LE: 'utf-32', codecs.BOM_UTF32_BE: 'utf-32',
             codecs.BOM_UTF16_LE: 'utf-16', codecs.BOM_UTF16_BE: 'utf-16'}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:64]:
        encoding = 'utf-16-be' if data[:64:2].count(0) > data[1:64:2].count(0) else 'utf-16-le'
    try:
        text = data.decode(encoding or 'utf-8', 'replace' if lenient else 'strict')
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.decode('latin-1')  # the code page matters to titles only
    return text if text.isascii() and '\x1a' not in text else text.translate(_SIGNS)
