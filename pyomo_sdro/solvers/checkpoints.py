"""Save the policy while a run goes on."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from pyomo_sdro.common.text import PathLike
from pyomo_sdro.errors import FormatError, OptionError, SdroWarning
from pyomo_sdro.policy.policy import Policy


class Checkpoints:
    """After the first iteration, and then as often as takes a twentieth of the time. A failed save never ends a run."""

    def __init__(self, path: PathLike | None) -> None:
        self._path, self._due = path, 0.0
        self._first: Policy | None = None
        if path is not None and (Path(path).is_dir() or not os.access(Path(path).absolute().parent, os.W_OK)):
            raise OptionError(
                f"The checkpoint {path} cannot be written. Name a file in a folder that exists and is writable."
            )

    def offer(self, policy: Callable[[], Policy]) -> None:
        if self._path is not None and (started := time.monotonic()) >= self._due:
            self.finish(policy())
            self._due = started + 20 * (time.monotonic() - started)

    def finish(self, policy: Policy) -> str:
        """Save now. Return a sentence if that fails."""
        if self._path is None:
            return ""
        self._first = self._first or policy
        vars(policy)["_signature"] = self._first._signature  # the model is the same throughout
        try:
            policy.save(self._path)
        except FormatError as error:
            warnings.warn(f"The checkpoint was not saved: {error}", SdroWarning, stacklevel=2)
            return f" The checkpoint was not saved: {error}"
        return ""
