"""How the results that users hold are saved and pickled."""

import os
from typing import Any, Self

from pdereg.base.parallel import on_root
from pdereg.domain import Domain
from pdereg.io.pickling import Packed
from pdereg.io.saved.archive import write_archive
from pdereg.io.saved.kinds import describe_saved, restored_kind


class Kept[T]:
    """A thin class around one estimate, which nothing changes. That is all that its constructor takes."""

    domain: Domain
    _estimate: T

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file for `pdereg.load`. A failure leaves any earlier file whole. Collective."""
        document = self._document()
        on_root(self.domain.comm, lambda: write_archive(path, document))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (type(self), Packed.of(self.domain.comm, self._document()))

    def __copy__(self) -> Self:
        return type(self)(self._estimate)  # type: ignore[call-arg]

    def __deepcopy__(self, _: Any) -> Self:
        return self.__copy__()

    def _document(self) -> dict[str, Any]:
        return describe_saved(self._estimate)  # type: ignore[arg-type]


def _unpickled(kind: Any, packed: Packed) -> Any:
    return kind(restored_kind(packed.document, "the pickle", packed.comm, Domain))
