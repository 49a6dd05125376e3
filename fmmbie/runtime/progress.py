"""Progress by stage, in counts that only go up."""

from collections.abc import Callable
from dataclasses import dataclass, field

Progress = Callable[[str, int, int], None]


@dataclass
class _Count:
    label: str
    passes: int = 0
    done: float = 0.0
    total: int = 1


@dataclass
class Counter:
    """Tells a `Progress`. A stage that counts a second time does so as "stage, pass 2"."""

    progress: Progress | None
    _counts: dict[str, _Count] = field(default_factory=dict)

    def enter(self, stage: str) -> None:
        self._tell(self._counts.setdefault(stage, _Count(stage)))

    def expect(self, stage: str, total: int) -> None:
        passes = self._counts.get(stage, _Count(stage)).passes + 1
        self._counts[stage] = _Count(
            stage if passes == 1 else f"{stage}, pass {passes}", passes, 0, max(1, total)
        )

    def advance(self, stage: str, amount: float) -> None:
        count = self._counts.setdefault(stage, _Count(stage))
        count.done = min(count.total, count.done + amount)
        self._tell(count)

    def _tell(self, count: _Count) -> None:
        if self.progress:
            self.progress(count.label, round(count.done), count.total)
