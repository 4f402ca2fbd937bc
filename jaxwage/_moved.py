"""Where the modules of earlier releases went. A pickle names the module of each class it holds."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FAMILIES = ("hazard", "inequality", "quantiles", "simulate", "statespace", "synth")

# An old package stands for all its modules that have no line of their own: of those, pickles hold
# only what the new package exports.
MOVED = {
    **{f"{old}.{name}": f"{name}.frames" for old in ("frames", "reports") for name in _FAMILIES},
    "frames._panel": "frames.panel",
    "frames._terms": "frames.terms",
    "frames.hazard._formulas": "hazard.frames._formulas",
    "frames.hazard._inference": "hazard.frames._inference",
    "frames.hazard._model": "hazard.frames._model",
    "frames.hazard._sample": "hazard.frames._sample",
    "frames.statespace._problem": "statespace.frames._problem",
    "frames.synth._engine": "synth.frames._engine",
    "frames.synth._predictors": "synth.frames._predictors",
    "frames.synth._study": "synth.frames._study",
    "montecarlo._files": "errors",
    "montecarlo._manifest": "montecarlo.manifest",
    "simulate._dials": "simulate.dials",
}
RENAMED = {
    ("frames.statespace._problem", "Problem"): "TrendProblem",
    ("frames.synth._engine", "Design"): "ControlSpecification",
    ("frames.synth._predictors", "Entry"): "PredictorItem",
    ("frames.synth._predictors", "Recipe"): "PredictorRecipe",
    ("frames.synth._study", "Study"): "PooledFits",
    ("reports.hazard._comparison", "ComparisonReport"): "HazardComparison",
    ("reports.hazard._decomposition", "DecompositionReport"): "TurnoverDecomposition",
}


def _new_home(old: str) -> str | None:
    return MOVED.get(old) or MOVED.get(".".join(old.split(".")[:2]))


class _OldPaths:
    """Python's finder and loader of a module that has moved. It is asked only if none is found."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        moved = package == "jaxwage" and _new_home(old)
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if moved else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("jaxwage.")

        def forward(name: str) -> Any:
            if name.startswith("_"):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            new = import_module(f"jaxwage.{_new_home(old)}")
            return getattr(new, RENAMED.get((old, name), name))

        vars(module)["__getattr__"] = forward


def resolve_old_paths() -> None:
    """Let `import`, and so `pickle`, find the old modules."""
    if not any(isinstance(finder, _OldPaths) for finder in sys.meta_path):
        sys.meta_path.append(_OldPaths())
