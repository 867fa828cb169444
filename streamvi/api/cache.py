"""The command's cache of compiled programs, in the user's cache folder."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 500_000_000
_COMPLAINT = "Error (reading|writing) persistent compilation cache entry for '([^']*)'"


@contextlib.contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Keep compiled programs, unless JAX was given a folder of its own. Afterwards, remove damaged
    entries, which JAX would never replace, and the oldest ones beyond the size limit."""
    folder, damaged = None, set[str]()
    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with contextlib.suppress(OSError):
            (own := platformdirs.user_cache_path("streamvi") / "jax").mkdir(
                parents=True, exist_ok=True
            )
            jax.config.update("jax_compilation_cache_dir", str(folder := own))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message: Warning | str, *details: object) -> None:
            if found := re.match(_COMPLAINT, str(message)):
                damaged.add(found[2])
            else:
                show(message, *details)  # type: ignore[arg-type]

        warnings.filterwarnings("always", _COMPLAINT)
        warnings.showwarning = note  # type: ignore[assignment]
        try:
            yield
        finally:
            if folder:
                tidy(folder, damaged)


def tidy(folder: Path, damaged: set[str]) -> None:
    """`damaged` names programs. A cache that cannot be tidied costs only time."""
    with contextlib.suppress(OSError):
        entries, total = {path: path.stat() for path in folder.iterdir()}, 0
        for path in sorted(entries, key=lambda path: entries[path].st_mtime, reverse=True):
            total += entries[path].st_size
            if total > MOST_BYTES or path.name.split("-")[0] in damaged:
                path.unlink()
