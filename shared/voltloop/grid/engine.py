"""A private OpenDSS engine with a user's model compiled in it."""

from pathlib import Path
from typing import Any, TypeAlias

import opendssdirect

__all__: list[str] = []

Engine: TypeAlias = Any  # an opendssdirect context; the package ships no usable types


def compile_model(master: Path) -> Engine:
    """A new engine with the model solved as a snapshot, its controls settled."""
    engine = opendssdirect.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Basic.AllowEditor(False)
    engine.Text.Command(f'compile "{master.resolve()}"')
    engine.Text.Command("set mode=snapshot maxiterations=200 maxcontroliter=200")
    engine.Solution.Solve()
    return engine
