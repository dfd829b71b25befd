"""Compile the kernels into plain shared libraries.

The build of a wheel runs this file alone, so it imports nothing else of the package. A library's name holds a hash of
the sources, so one that is out of date is never loaded.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

FOLDER = Path(__file__).parent
SOURCES = FOLDER / "c"
REALS = ("float", "double")
# No -ffast-math: it would change how the whole process rounds tiny numbers, and the proofs rely on that.
_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-fopenmp-simd", "-ffp-contract=fast")
_QUIET_MATH = ("-fno-math-errno", "-fno-trapping-math")


@dataclass(frozen=True)
class Level:
    """A set of vector instructions. A processor has it if NumPy finds one of the `features`, or if there are none."""

    name: str
    flags: tuple[str, ...] = ()
    features: tuple[str, ...] = ()


def levels() -> list[Level]:
    """For this kind of machine, the widest first."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return [Level("plain")]
    avx2 = ("-mavx2", "-mfma")
    avx512 = (*avx2, "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw", "-mprefer-vector-width=512")
    return [Level("avx512", avx512, ("X86_V4", "AVX512_SKX")), Level("avx2", avx2, ("X86_V3", "AVX2")), Level("plain")]


@cache
def _sources_hash() -> str:
    contents = (path.read_bytes() for path in [*sorted(SOURCES.glob("*.[ch]")), Path(__file__)])
    return hashlib.sha256(b"".join(contents)).hexdigest()[:12]


def library_name(real: str, level: Level) -> str:
    return f"kernels-{real}-{level.name}-{_sources_hash()}{'.dll' if os.name == 'nt' else '.so'}"


def compiler() -> list[str] | None:
    """The system's, or else that of the package ziglang."""
    for command in (shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]):
        if command and shutil.which(command[0]):
            return command
    if find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
    return None


def compile_library(real: str, level: Level, folder: Path) -> Path:
    """Raises OSError if there is no compiler, or if it fails."""
    if (command := compiler()) is None:
        raise OSError("there is no C compiler; install one, or the package ziglang")
    target = folder / library_name(real, level)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch) / target.name
        sources = map(str, sorted(SOURCES.glob("*.c")))
        options = [*_FLAGS, *_QUIET_MATH, *level.flags, f"-DREAL={real}", "-o", str(built)]
        done = subprocess.run([*command, *options, *sources], capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise OSError(f"{command[0]} failed: {done.stderr}")
        built.replace(target)
    return target
