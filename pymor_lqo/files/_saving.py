"""Writing files so that a failure leaves the old ones whole."""

import os
import shutil
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]
Writer = Callable[[BinaryIO], object]


def write_all(writers: Mapping[FilePath, Writer]) -> None:
    """Write each file beside its target, and rename them once all are complete."""
    drafts = {}
    try:
        for path, write in writers.items():
            target = Path(path).resolve()
            if not target.parent.is_dir():
                raise FileNotFoundError(f'Cannot save {path}: the folder {target.parent} does not exist. Create it.')
            if target.is_dir():
                raise IsADirectoryError(f'Cannot save {path}: it is a folder. Give a file name.')
            drafts[target] = draft = target.with_name(f'.{uuid.uuid4().hex}.part')
            with open(draft, 'wb') as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        for target, draft in drafts.items():
            os.replace(draft, target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
