"""The step of a wheel's build that compiles the kernels, for each set of vector instructions of this machine."""

import itertools
import runpy
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_PACKAGE = "nnverify/solvers/kernels"


class KernelHook(BuildHookInterface):
    def _recipe(self) -> dict[str, Any]:
        """The package itself cannot be imported before its dependencies are installed."""
        return runpy.run_path(str(Path(self.root, _PACKAGE, "build.py")))

    def dependencies(self) -> list[str]:
        """Where the system has no C compiler, pip fetches one for the build."""
        return [] if self._recipe()["compiler"]() else ["ziglang"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        recipe, folder = self._recipe(), Path(self.root, _PACKAGE)
        wanted = {recipe["library_name"](*own): own for own in itertools.product(recipe["REALS"], recipe["levels"]())}
        for stale in (path for path in folder.glob("kernels-*") if path.name not in wanted):
            stale.unlink()
        missing = [own for name, own in wanted.items() if not (folder / name).exists()]
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda own: recipe["compile_library"](*own, folder), missing))
        build_data["artifacts"] += [f"/{_PACKAGE}/{name}" for name in wanted]
        build_data["pure_python"] = False
        # The libraries know nothing of Python, so one wheel serves all its versions.
        build_data["tag"] = f"py3-none-{sysconfig.get_platform().replace('-', '_').replace('.', '_')}"
