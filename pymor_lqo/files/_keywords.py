"""The keyword lines of Abaqus in a file of numbers. One rule holds: what is not understood is refused by name."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from pymor_lqo.files._entries import shortened
from pymor_lqo.files._guards import FileError

KEYWORD_LINE = re.compile(r'^[ \t]*(\*[ \t]*[a-z](?:.*,[ \t]*\n(?=[ \t]*[a-z]))*.*)', re.MULTILINE | re.IGNORECASE)

# For each keyword that a reader obeys, the options that it obeys, each with a pattern for its value.
Understood = Mapping[str, Mapping[str, str]]


class Keyword(NamedTuple):
    """Abaqus ignores case and spaces, so the name and the options are in lower case and have none."""

    name: str
    options: dict[str, str]


def keyword_of(line: str, understood: Understood, path: Path) -> Keyword:
    written, *settings = (part.strip() for part in line.strip(' \t*,').split(','))
    name, options = written.lower().replace(' ', ''), {}
    if name not in understood:
        raise FileError(f'{path} has the keyword {shortened("*" + written.upper())}, which may change what its numbers '
                        'mean, and is not supported here. Keep one assembled matrix, or loads alone, in a file.')
    for setting in settings:
        option, _, value = setting.lower().replace(' ', '').partition('=')
        if option not in understood[name] or not re.fullmatch(understood[name][option], value):
            raise FileError(f'{path} has *{written.upper()} with {shortened(setting.upper())}, which may change what '
                            'its numbers mean, and is not supported. Write the numbers themselves, without it.')
        options[option] = value
    return Keyword(name, options)
