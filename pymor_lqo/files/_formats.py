"""Telling the format of a file by its first bytes, and naming those that we do not read."""

import re
from pathlib import Path

from pymor_lqo.files._exports import has_keywords
from pymor_lqo.files._guards import FileError
from pymor_lqo.files._harwell_boeing import is_harwell_boeing
from pymor_lqo.files._octave import is_octave_text
from pymor_lqo.files._text import content, decode

_HEADER_BYTES = 1 << 14  # The first 16 kB tell the format of a file.
_EXPORT = 'Export the matrix as Matrix Market or Harwell-Boeing text.'
_FOREIGN_STARTS = {
    b'Octave-1-': ("in Octave's binary format", 'Save it with -v7, -text or -hdf5.'),
    b'PK\x03\x04': ('a ZIP archive, or a spreadsheet such as .xlsx', 'Unpack it, or save the sheet as .csv.'),
    b'\xd0\xcf\x11\xe0': ('an Excel workbook', 'Save the sheet as .csv.'),
    b'PAR1': ('a Parquet file', 'Save the table as .csv or .npy.'),
    b'ARROW1': ('a Feather file', 'Save the table as .csv or .npy.'),
    b'\x00\x12\x7b\x50': ('a binary PETSc matrix', _EXPORT),
    **dict.fromkeys((b'\x80\x03', b'\x80\x04\x95', b'\x80\x05\x95'), (
        'a pickle, which is never loaded since it can run code', 'Save it with numpy.save or scipy.sparse.save_npz.')),
}
_FOREIGN_SUFFIXES = {
    **dict.fromkeys(('.op2', '.op4', '.pch', '.bdf'), ('a Nastran file', _EXPORT)),
    **dict.fromkeys(('.full', '.sub', '.emat', '.rst'),
                    ('a binary Ansys file', 'Export the matrix with HBMAT or *EXPORT.')),
    **dict.fromkeys(('.odb', '.sim'), ('an Abaqus database', 'Write the matrix with *MATRIX OUTPUT.')),
    **dict.fromkeys(('.inp', '.frd'), ('an input or result file of CalculiX or Abaqus',
                                       'Write the matrices with SOLVER=MATRIXSTORAGE or *MATRIX OUTPUT.')),
}


def format_of(path: Path) -> str:
    """'matlab', 'matlab hdf5', 'hdf5', 'octave', 'npy', 'market', 'harwell-boeing', 'abaqus', 'text' or 'binary'."""
    start = content(path, _HEADER_BYTES)
    if start[126:128] in (b'IM', b'MI') and (start.startswith(b'MATLAB') or 0 in start[124:126]):
        return 'matlab hdf5' if 2 in start[124:126] else 'matlab'
    if start.startswith((b'\x89HDF', b'\x93NUMPY')):
        return 'hdf5' if start.startswith(b'\x89') else 'npy'
    for mark, foreign in _FOREIGN_STARTS.items():
        if start.startswith(mark):
            raise _unsupported(path, *foreign)
    text = decode(start, lenient=True)
    if re.match(r'[\s%]*matrixmarket +matrix|\s*%%matrixmarket', text.lower()):
        return 'market'
    if is_octave_text(text):
        return 'octave'
    if is_harwell_boeing(text):
        return 'harwell-boeing'
    if has_keywords(text):
        return 'abaqus'
    return 'binary' if re.search(r'[\x00-\x08]', text) else 'text'


def explain_foreign(path: Path) -> None:
    """Raise if a file that could not be read is known to be in another format."""
    is_dmig = re.search(rb'^DMIG[*, ]', content(path, _HEADER_BYTES), re.MULTILINE)
    if foreign := _FOREIGN_SUFFIXES.get('.pch' if is_dmig else path.suffix.lower()):
        raise _unsupported(path, *foreign) from None


def _unsupported(path: Path, what: str, remedy: str) -> FileError:
    return FileError(f'{path} is {what}, which is not supported. {remedy}')
