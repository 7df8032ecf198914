"""A discrete model as an FMI 2.0 co-simulation unit: a ZIP archive with its description, its sources and a binary."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections import Counter
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from pymor_lqo.core._runtime import warn
from pymor_lqo.files._saving import FilePath, write_all
from pymor_lqo.responses.export._c_model import Names, c_files, identifier_for
from pymor_lqo.responses.time._discrete import DiscreteModel

_PLATFORMS = {'linux': ('linux', '.so'), 'darwin': ('darwin', '.dylib'), 'win32': ('win', '.dll')}
_NOT_IN_XML = re.compile('[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]')  # These may not be in XML, or in a name there.


def names_for(file_name: FilePath, title: str, inputs: object, outputs: object, model: DiscreteModel) -> Names:
    found = []
    ports = (inputs, 'inputs', 'u', model.B.shape[1]), (outputs, 'outputs', 'y', len(model.C))
    for given, what, letter, count in ports:
        default = [letter] if count == 1 else [f'{letter}{i}' for i in range(count)]
        names = default if given is None else [given] if isinstance(given, str) else given
        if isinstance(names, set | frozenset) and count > 1:
            warn(f'{what} is a set, which has no order, so the names may land on the wrong {what}. Give a list.')
        labels: list[Any] = list(names) if isinstance(names, Iterable) else [names]
        if not all(isinstance(name, str) for name in labels):
            raise TypeError(f'{what} must be a list of names, but is {given!r:.60}.')
        if len(labels) != count:
            raise ValueError(f'{what} has {len(labels)} names, but the model has {count} {what}. Give one for each.')
        found.append(labels)
    every = [name for labels in found for name in labels]
    if (wrong := next((name for name in every if not name.strip() or _NOT_IN_XML.search(name)), None)) is not None:
        raise ValueError(f'The name {wrong!r} is empty or has a control character, which FMI forbids. Give plain text.')
    if len(set(every)) < len(every):
        raise ValueError(f'The name {Counter(every).most_common(1)[0][0]!r} is given twice. Give each its own.')
    of_inputs, of_outputs = found
    return Names(identifier_for(Path(file_name).stem), _NOT_IN_XML.sub(' ', title), of_inputs, of_outputs)


def save_fmu(file_name: FilePath, model: DiscreteModel, names: Names) -> None:
    """A failure leaves an existing file whole."""
    sources = c_files(model, names)
    guid = str(uuid.UUID(bytes=hashlib.sha256(''.join(sources.values()).encode()).digest()[:16]))
    wrapper = resources.files(__package__).joinpath('fmi2_unit.c.in').read_text(encoding='utf-8')
    name = names.identifier
    sources['fmi2_unit.c'] = Template(wrapper).substitute(name=name, NAME=name.upper(), guid=guid)
    members = {'modelDescription.xml': _description(model, names, guid),
               **{f'sources/{name}': text.encode('ascii') for name, text in sources.items()},
               **_binary(sources, names.identifier)}

    def write(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, 'w', zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    write_all({file_name: write})


def _description(model: DiscreteModel, names: Names, guid: str) -> bytes:
    """The value references count the inputs and then the outputs."""
    add, inputs = ElementTree.SubElement, len(names.inputs)
    root = ElementTree.Element('fmiModelDescription', fmiVersion='2.0', modelName=names.title, guid=guid,
                               generationTool='pymor_lqo', variableNamingConvention='flat')
    unit = add(root, 'CoSimulation', modelIdentifier=names.identifier, canHandleVariableCommunicationStepSize='true',
               canNotUseMemoryManagementFunctions='true', canGetAndSetFMUstate='true')
    files = add(unit, 'SourceFiles')
    for name in (f'{names.identifier}.c', 'fmi2_unit.c'):
        add(files, 'File', name=name)
    add(add(root, 'LogCategories'), 'Category', name='logStatusError')
    add(root, 'DefaultExperiment', startTime='0', stopTime=repr(1000 * model.dt), stepSize=repr(model.dt))
    variables = add(root, 'ModelVariables')
    for number, name in enumerate([*names.inputs, *names.outputs]):
        is_input = number < inputs
        variable = add(variables, 'ScalarVariable', name=name, valueReference=str(number), variability='continuous',
                       causality='input' if is_input else 'output')
        add(variable, 'Real', {'start': '0'} if is_input else {})
    # An output without feedthrough declares no dependency, so that a loop through it is no algebraic one.
    structure, passed_on = add(root, 'ModelStructure'), model._outputs.direct_inputs()
    for section in (add(structure, 'Outputs'), add(structure, 'InitialUnknowns')):
        for i, row in enumerate(passed_on):
            add(section, 'Unknown', index=str(inputs + i + 1), dependencies=' '.join(map(str, np.flatnonzero(row) + 1)))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding='UTF-8', xml_declaration=True)


def _compiler() -> list[str] | None:
    """The command in the variable CC, or else the first of the usual ones."""
    named = shlex.split(os.environ.get('CC', ''), posix=os.name != 'nt')
    commands = [named] if named else [['cc'], ['gcc'], ['clang']]
    return next((command for command in commands if shutil.which(command[0])), None)


def _binary(sources: dict[str, str], identifier: str) -> dict[str, bytes]:
    """The shared library for this platform, by its name in the archive. Without a compiler there is none."""
    if (compiler := _compiler()) is None or sys.platform not in _PLATFORMS:
        warn('No C compiler was found, so the unit has its sources alone, and no binary. Install gcc or clang, or name '
             'one in the variable CC; or let the importing tool compile the sources.')
        return {}
    system, suffix = _PLATFORMS[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding='ascii')
        command = [*compiler, '-std=c99', '-O2', '-shared', '-fPIC', '-fvisibility=hidden', '-o', f'unit{suffix}',
                   *(name for name in sources if name.endswith('.c'))]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors='replace')
        if run.returncode or not Path(folder, f'unit{suffix}').exists():
            raise RuntimeError(f'The C compiler {compiler[0]} failed, so nothing was saved. Name another one in the '
                               f'variable CC. It said: {run.stderr[-500:]}')
        bits = 64 if sys.maxsize > 2**32 else 32
        return {f'binaries/{system}{bits}/{identifier}{suffix}': Path(folder, f'unit{suffix}').read_bytes()}
