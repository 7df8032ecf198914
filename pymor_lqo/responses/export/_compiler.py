"""The binary of a unit for this platform, from whichever C compiler there is."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path, PureWindowsPath

from pymor_lqo.core._runtime import warn

_SYSTEMS = {'linux': ('linux', '.so'), 'darwin': ('darwin', '.dylib'), 'win32': ('win', '.dll')}
_X86 = 'x86_64', 'amd64', 'x86', 'i386', 'i686'
_REMEDY = 'Name a working one in the variable CC, or let the importing tool compile the sources.'


def _compiler() -> list[str] | None:
    """The command in the variable CC, which may be a path with spaces, or else the first of the usual ones."""
    is_windows = sys.platform == 'win32'
    commands = [[name] for name in ('cc', 'gcc', 'clang', *['cl'] * is_windows)]
    if named := os.environ.get('CC', '').strip():
        try:
            words = [word.strip('"') for word in shlex.split(named, posix=not is_windows)]
        except ValueError:  # A quote is open.
            words = []
        commands = [[' '.join(words[:count]), *words[count:]] for count in range(1, len(words) + 1)]
    return next((command for command in commands if shutil.which(command[0])), None)


def _command(compiler: list[str], source: str, library: str) -> list[str]:
    if PureWindowsPath(compiler[0]).stem.lower() in ('cl', 'clang-cl'):
        return [*compiler, '/nologo', '/O2', '/LD', '/DFMI2_OVERRIDE_FUNCTION_PREFIX', source, f'/Fe{library}']
    unix = [] if sys.platform == 'win32' else ['-fPIC', '-fvisibility=hidden', '-lm']
    return [*compiler, '-std=c99', '-O2', '-shared', '-DFMI2_OVERRIDE_FUNCTION_PREFIX', '-o', library, source, *unix]


def _folder(system: str) -> str:
    """The folders of FMI 2.0 are for x86, but macOS has one for all. Others get the name that FMI 3.0 has for them."""
    if (machine := platform.machine().lower()) in _X86 or system == 'darwin':
        return f'{system}{64 if sys.maxsize > 2**32 else 32}'
    return f"{'aarch64' if machine == 'arm64' else machine}-{'windows' if system == 'win' else system}"


def binary_of(sources: dict[str, str], main: str, identifier: str) -> dict[str, bytes]:
    """Return the shared library by its name in the archive. If none can be made, warn and return nothing."""
    if (compiler := _compiler()) is None or sys.platform not in _SYSTEMS:
        warn(f'No C compiler was found, so the unit has its sources alone, and no binary. {_REMEDY}')
        return {}
    system, suffix = _SYSTEMS[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding='ascii')
        library = Path(folder, f'unit{suffix}')
        try:
            run = subprocess.run(_command(compiler, main, library.name), cwd=folder, capture_output=True, text=True,
                                 errors='replace')
            if not run.returncode and library.exists():
                return {f'binaries/{_folder(system)}/{identifier}{suffix}': library.read_bytes()}
            said = (run.stdout + run.stderr).strip()[-500:]
        except OSError as error:
            said = str(error)
    warn(f'The C compiler {compiler[0]} failed, so the unit has its sources alone, and no binary. {_REMEDY} It said: '
         f'{said}')
    return {}
