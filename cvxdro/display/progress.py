"""Progress bars."""

import sys
from typing import Any


def progress_bar(total: int | None, description: str, progress: bool | None) -> Any:
    """Return a bar. By default it shows on a terminal or in a notebook, after a second."""
    wanted = progress
    if progress is None:
        wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if wanted:
        from tqdm.auto import tqdm  # in a notebook, importing this may print a warning
    else:
        from tqdm import tqdm
    delay = 1.0 if progress is None else 0.0
    # With miniters=0 even update(0) redraws, so the bar's clock runs on during a long step.
    return tqdm(
        total=total, desc=description, disable=not wanted, delay=delay, leave=False, miniters=0
    )
