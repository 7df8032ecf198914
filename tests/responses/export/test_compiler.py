"""The command lines and the folders of other platforms, with a compiler that only records its call."""

import subprocess
from pathlib import Path

import pytest

from pymor_lqo.responses.export import _compiler

SPACED = r'C:\Program Files\LLVM\bin\clang.exe'


@pytest.mark.parametrize('system, machine, CC, found, flags, folder', [
    ('linux', 'x86_64', '', 'gcc', {'-fPIC', '-lm'}, 'linux64'), ('darwin', 'arm64', '', 'cc', {'-fPIC'}, 'darwin64'),
    ('linux', 'aarch64', '/opt/my tools/cc -g', '/opt/my tools/cc', {'-fPIC', '-g'}, 'aarch64-linux'),
    ('win32', 'AMD64', '', 'clang', {'-shared'}, 'win64'),
    ('win32', 'AMD64', '', 'cl', {'/LD', '/Feunit.dll'}, 'win64'),
    ('win32', 'AMD64', SPACED, SPACED, {'-shared'}, 'win64'),
    ('win32', 'ARM64', f'"{SPACED}" -g', SPACED, {'-g'}, 'aarch64-windows')])
def test_the_command_and_the_folder(system, machine, CC, found, flags, folder, monkeypatch):
    calls = []

    def run(command, cwd, **options):
        calls.append(command)
        Path(cwd, 'unit' + _compiler._SYSTEMS[system][1]).write_bytes(b'code')
        return subprocess.CompletedProcess(command, 0)

    with monkeypatch.context() as patch:
        patch.setenv('CC', CC)
        patch.setattr(_compiler.shutil, 'which', lambda name: name == found)
        patch.setattr(_compiler.subprocess, 'run', run)
        patch.setattr(_compiler.platform, 'machine', lambda: machine)
        patch.setattr(_compiler.sys, 'platform', system)
        (name,) = _compiler.binary_of({'a.c': ''}, 'a.c', 'plant')
    ((program, *given),) = calls
    assert (program, name.split('/')[1]) == (found, folder) and flags <= set(given)
    assert ('-fPIC' in given) == (system != 'win32') and (found != 'cl' or not any(word[0] == '-' for word in given))
