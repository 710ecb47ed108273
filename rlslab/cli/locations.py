"""Where the packaged folders are, and where a command's files go."""

import secrets
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rlslab.errors import InputError


def packaged(name: str) -> Path:
    """`conf` or `experiments`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def output_dir(config: Mapping[str, Any]) -> Path:
    return Path(config["output_dir"]).expanduser().absolute()


def check_output_dir(config: Mapping[str, Any]) -> None:
    """Refuse a folder that cannot be written before the work rather than after it."""
    try:
        output_dir(config).mkdir(parents=True, exist_ok=True)
        probe = output_dir(config) / f".{unique_name()}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"output_dir '{config['output_dir']}' cannot be written ({error.strerror}). "
            "Name a folder that you may write to."
        ) from None


def unique_name() -> str:
    """Sorts by time, and differs between commands that start in the same second."""
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


def new_report_folder(config: Mapping[str, Any]) -> Path:
    return output_dir(config) / "reports" / unique_name()


def shown(path: Path) -> str:
    """A path as short as the working folder allows."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
