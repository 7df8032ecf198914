"""A small model as an FMI 2.0 co-simulation unit: a ZIP archive with its description, its sources and a binary."""

import hashlib
import re
import uuid
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from pymor_lqo.core._runtime import warn
from pymor_lqo.files._saving import FilePath, write_all
from pymor_lqo.responses.export._c_model import Names, c_files, identifier_for
from pymor_lqo.responses.export._compiler import binary_of
from pymor_lqo.responses.export._dynamics import Dynamics, Parameter
from pymor_lqo.responses.time._discrete import DiscreteModel

_NOT_IN_XML = re.compile('[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]')  # These may not be in XML, or in a name there.


def names_for(file_name: FilePath, title: str, inputs: object, outputs: object, model: DiscreteModel,
              parameters: Sequence[Parameter]) -> Names:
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
    every = [*(name for labels in found for name in labels), *(parameter.name for parameter in parameters)]
    if (wrong := next((name for name in every if not name.strip() or _NOT_IN_XML.search(name)), None)) is not None:
        raise ValueError(f'The name {wrong!r} is empty or has a control character, which FMI forbids. Give plain text.')
    if len(set(every)) < len(every):
        raise ValueError(f'The name {Counter(every).most_common(1)[0][0]!r} is given twice. Give each its own.')
    of_inputs, of_outputs = found
    return Names(identifier_for(Path(file_name).stem), _NOT_IN_XML.sub(' ', title), of_inputs, of_outputs)


def save_fmu(file_name: FilePath, model: DiscreteModel, dynamics: Dynamics, names: Names,
             parameters: Sequence[Parameter]) -> None:
    """The files of the discrete `model` are for other programs. A failure leaves an existing file whole."""
    sources = {**c_files(model, names), 'fmi2_model.h': dynamics.c_source(parameters, model.dt)}
    guid = str(uuid.UUID(bytes=hashlib.sha256(''.join(sources.values()).encode()).digest()[:16]))
    wrapper = resources.files(__package__).joinpath('fmi2_unit.c.in').read_text(encoding='utf-8')
    sources['fmi2_unit.c'] = Template(wrapper).substitute(name=names.identifier, guid=guid)
    members = {'modelDescription.xml': _description(dynamics.direct_inputs(), model.dt, names, parameters, guid),
               **{f'sources/{name}': text.encode('ascii') for name, text in sources.items()},
               **binary_of(sources, 'fmi2_unit.c', names.identifier)}

    def write(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, 'w', zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    write_all({file_name: write})


def _description(passed_on: np.ndarray, dt: float, names: Names, parameters: Sequence[Parameter], guid: str) -> bytes:
    """The value references count the inputs, then the outputs, and then the parameters."""
    add, inputs = ElementTree.SubElement, len(names.inputs)
    root = ElementTree.Element('fmiModelDescription', fmiVersion='2.0', modelName=names.title, guid=guid,
                               generationTool='pymor_lqo', variableNamingConvention='flat')
    unit = add(root, 'CoSimulation', modelIdentifier=names.identifier, canHandleVariableCommunicationStepSize='true',
               canNotUseMemoryManagementFunctions='true', canGetAndSetFMUstate='true')
    files = add(unit, 'SourceFiles')
    for name in (f'{names.identifier}.c', 'fmi2_unit.c'):
        add(files, 'File', name=name)
    categories = add(root, 'LogCategories')
    for name in ('logStatusWarning', 'logStatusError'):
        add(categories, 'Category', name=name)
    add(root, 'DefaultExperiment', startTime='0', stopTime=repr(1000 * dt), stepSize=repr(dt))
    variables = add(root, 'ModelVariables')
    for number, name in enumerate([*names.inputs, *names.outputs]):
        is_input = number < inputs
        variable = add(variables, 'ScalarVariable', name=name, valueReference=str(number), variability='continuous',
                       causality='input' if is_input else 'output')
        add(variable, 'Real', {'start': '0'} if is_input else {})
    tunable = [*range(len(variables), len(variables) + len(parameters))]
    for number, (name, start, bounds) in zip(tunable, parameters, strict=True):
        variable = add(variables, 'ScalarVariable', name=name, valueReference=str(number), variability='tunable',
                       causality='parameter')
        add(variable, 'Real', dict(zip(('start', 'min', 'max'), map(repr, (start, *(bounds or ()))), strict=False)))
    # An output without feedthrough declares no dependency, so that a loop through it is no algebraic one.
    structure = add(root, 'ModelStructure')
    for section, others in ((add(structure, 'Outputs'), []), (add(structure, 'InitialUnknowns'), tunable)):
        for i, row in enumerate(passed_on):
            known = [k + 1 for k in (*np.flatnonzero(row), *others)]
            add(section, 'Unknown', index=str(inputs + i + 1), dependencies=' '.join(map(str, known)))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding='UTF-8', xml_declaration=True)
