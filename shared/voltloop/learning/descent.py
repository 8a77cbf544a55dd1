"""How a network is to be trained."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

__all__: list[str] = []


@dataclass(frozen=True)
class Descent:
    """How long and how fast to train. `progress` is called with the fraction that is done."""

    steps: int
    seed: int = 0
    rate: float = 5e-3
    epsilon: float = 0.0
    progress: Callable[[float], None] = field(default=lambda fraction: None)

    def part(self, start: float, end: float, *, steps: int | None = None) -> "Descent":
        """For work that fills the progress bar from `start` to `end`."""
        return replace(
            self,
            steps=steps or self.steps,
            progress=lambda fraction: self.progress(start + fraction * (end - start)),
        )
