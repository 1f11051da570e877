"""Let the pickles of earlier releases find the classes and functions that have moved since."""

import importlib.abc
import importlib.machinery
import pkgutil
import sys
from types import ModuleType
from typing import Any

# For each module that is gone, the present path of each name that a pickle may ask it for.
MOVED: dict[str, dict[str, str]] = {
    "mcjax.adaptation": {},
    "mcjax.adaptation.step_size": {
        "StepSizeAdapter": "mcjax.kernels.tuners.step_size:StepSizeAdapter"
    },
    "mcjax.adaptation.tuner": {"Tuner": "mcjax.kernels:Tuner"},
    "mcjax.callbacks": {"black_box": "mcjax:black_box"},
    "mcjax.callbacks.wrapper": {"black_box": "mcjax:black_box"},
    "mcjax.engine.sample": {"sample": "mcjax:sample"},
    "mcjax.extras": {"MissingPackageError": "mcjax._util.extras:MissingPackageError"},
    "mcjax.many": {"sample_many": "mcjax:sample_many", "Results": "mcjax.engine.results:Results"},
    "mcjax.many.api": {"sample_many": "mcjax:sample_many"},
    "mcjax.storage.blocks": {"Block": "mcjax.storage.stacked:StackedResults"},
}


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Python asks this last, and only for a module that no file provides."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name not in MOVED:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        for name, path in MOVED[module.__name__].items():
            setattr(module, name, pkgutil.resolve_name(path))


def provide_moved_modules() -> None:
    sys.meta_path.append(_MovedModules())
