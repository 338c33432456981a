"""What `export` and `report` hand back."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optune.core.display import Shown


@dataclass(frozen=True, kw_only=True, repr=False)
class Written(Shown):
    """A file that was written. It can be used wherever a path can."""

    path: Path
    content: str
    """What is in it, in a few words."""
    status: str
    """That of the settings in it."""
    warnings: tuple[str, ...] = ()

    def __fspath__(self) -> str:
        return str(self.path)

    def to_dict(self) -> dict[str, Any]:
        return {"file": str(self.path), "content": self.content, "status": self.status, "warnings": list(self.warnings)}

    def __str__(self) -> str:
        lines = [f"Wrote {self.path}: {self.content}. Status: {self.status}."]
        return "\n".join(lines + [f"Warning: {line}" for line in self.warnings])
