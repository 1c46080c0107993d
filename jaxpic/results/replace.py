"""Replacing a file only when its new content is whole. Every output is written through here."""

import os
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path

FilePath = str | os.PathLike[str]


def replace_file(path: FilePath, content: bytes) -> None:
    """Write a draft beside the file and then rename it, so that a failure leaves any old file.

    As with `open`, a symbolic link is followed, an old file keeps its permissions, and a new one
    gets those that the umask allows.
    """
    target = Path(path).expanduser().resolve()
    check_writable(target)
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    has_old = target.exists()
    # Until it has the old file's permissions, nobody else may open the draft.
    mode = 0o600 if has_old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if has_old:
                _copy_permissions(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        # The system's error names the draft, or no file at all.
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: Path, draft: Path) -> None:
    """Give the draft the old file's group, owner, mode and access list, as far as is allowed."""
    before = old.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):  # Only a member of the group may.
            os.chown(draft, -1, before.st_gid)
        with suppress(OSError):  # Only the superuser may.
            os.chown(draft, before.st_uid, -1)
    with suppress(OSError):  # Some file systems have no permissions.
        shutil.copystat(old, draft)
        os.utime(draft)
        if draft.stat().st_gid != before.st_gid:
            # Another group must not gain what the old one had. It gets what everyone has.
            mode = stat.S_IMODE(before.st_mode)
            draft.chmod((mode & ~stat.S_IRWXG) | (mode & stat.S_IRWXO) << 3)


def check_writable(path: FilePath) -> None:
    """Raise an error now if `replace_file` would refuse this path."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Name a file in it.")
    if target.exists() and not target.is_file():
        raise OSError(f"{target} is not a regular file. Name one that is.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} is not writable. Choose another.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only. Make it writable, or name another file.")
