"""Users' files: written so that a crash leaves the old content or the new, and read so that damage has a name."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from simest._utils.typing import FilePath


def regular_file(path: FilePath) -> Path:
    """Return where `path` leads through ``~`` and links. What exists there must be an ordinary file."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if os.path.lexists(target) and not target.is_file():
        raise ValueError(f"{path} is a pipe, a device or a loop of links, and no ordinary file. Choose another path.")
    return target


def write_atomically(path: FilePath, content: bytes) -> None:
    """Write beside `path`, flush to disk, and rename. Links are followed, and an existing file keeps its mode."""
    with _written_beside(path, content) as (temporary, target):
        if target.exists() and target.stat().st_nlink > 1:
            # A rename would part this name from the file's other hard links.
            shutil.copyfile(temporary, target)
        else:
            os.replace(temporary, target)


def create_exclusively(path: FilePath, content: bytes) -> None:
    """Give `path` this content unless it has some. Of processes that try together, one's content comes first, whole."""
    with _written_beside(path, content) as (temporary, target), contextlib.suppress(OSError):
        os.link(temporary, target)
    # An empty file is in the way of a link, and some file systems have none.
    with open(target, "ab", buffering=0) as file:
        if not file.tell():
            file.write(content)


@contextlib.contextmanager
def _written_beside(path: FilePath, content: bytes) -> Iterator[tuple[Path, Path]]:
    """Yield a temporary file with this content, and the file that `path` leads to."""
    target = regular_file(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    old = target.stat() if target.exists() else None
    if old is not None and not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    if not os.access(target.parent, os.W_OK, effective_ids=os.access in os.supports_effective_ids):
        raise PermissionError(f"Cannot write {path}: its folder is read-only.")
    # The name does not repeat the target's, which may already be as long as a name can be.
    temporary = target.with_name(f".simest-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "wb") as file:
            if old is not None:
                # Before any content, so that a private file is at no moment readable.
                os.chmod(temporary, stat.S_IMODE(old.st_mode))
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield temporary, target
    finally:
        temporary.unlink(missing_ok=True)


def parse_json(text: bytes | str) -> Any:
    """Parse JSON. Any fault, also nesting too deep for the parser, is a ValueError."""
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def json_values(line: bytes) -> Iterator[Any]:
    """Yield the complete JSON values of a line, which has several where files were joined."""
    text = line.decode(errors="replace").lstrip("\ufeff")
    decoder = json.JSONDecoder()
    while text := text.lstrip():
        try:
            value, end = decoder.raw_decode(text)
        except (ValueError, RecursionError):
            # A crash cut this value short. Another may follow it.
            end = text.find('{"', 1)
            if end < 0:
                return
        else:
            yield value
        text = text[end:]
