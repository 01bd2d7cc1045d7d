"""Taking a name for an input's results, so that no other run writes under it meanwhile."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from segem._util import reserve
from segem.errors import FileError
from segem.export._ledger import Ledger
from segem.export._record import read_record
from segem.export._table import CLIP_RECORD


@dataclass(frozen=True)
class ResultNames:
    """The bases that an input's results may have, the best first. The last is its own in any case.

    An image's files start with the base; a clip's lie in the folder of that name. Under the
    `former` bases, the input has results that the new ones replace.
    """

    source: Path | None
    bases: tuple[Path, ...]
    is_clip: bool = False
    former: tuple[Path, ...] = ()

    def record(self, base: Path) -> Path:
        return base / CLIP_RECORD if self.is_clip else Path(f"{base}.json")

    @property
    def identity(self) -> str:
        """The input, as `owner` names it."""
        return os.path.abspath(self.source) if self.source else ""  # noqa: PTH100 (links are inputs of their own)

    def owner(self, base: Path) -> str | None:
        """The input whose results these are; "" for an array's or a stranger's; None if free."""
        path = self.record(base)
        if not os.path.lexists(path):
            return None
        record = read_record(path)
        if not record or record["source"] is None:
            return ""
        # The results of an input that was moved or deleted may be replaced.
        return os.path.abspath(record["source"]) if os.path.lexists(record["source"]) else None  # noqa: PTH100

    def own(self) -> Path | None:
        """The base under which the input has a record now."""
        return next((base for base in self.bases if self.owner(base) == self.identity), None)

    def remove_former(self) -> None:
        for base in self.former:
            with reserve(base.parent, f"{base.name} {self.record(base).name}", wait=False) as held:
                if held and self.owner(base) == self.identity:
                    with Ledger.opened(self.record(base), self.is_clip) as ledger:
                        ledger.land()
                        ledger.forget()

    @contextmanager
    def claim(self) -> Iterator[Path]:
        """Hold the best base that no other input has or is writing, and give it.

        Runs on the same input take turns instead, and so come to the same base.
        """
        with reserve(self.bases[0].parent, f"input {self.identity}"):
            for base in self.bases:
                path, is_last = self.record(base), base == self.bases[-1]
                with reserve(base.parent, f"{base.name} {path.name}", wait=is_last) as held:
                    if is_last and os.path.lexists(path) and not read_record(path):
                        raise FileError(
                            f"{path}: segem did not write this file, and will not replace it"
                        )
                    if is_last or (held and self.owner(base) in (None, self.identity)):
                        yield base
                        return
