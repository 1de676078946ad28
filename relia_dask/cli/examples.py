"""`relia init`: the worked studies, copied out for a user to start from."""

from pathlib import Path

from relia_dask.errors import StudyError, suggest


def _folder() -> Path:
    """A wheel has the studies inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / "studies" if (package / "studies").is_dir() else package.parent / "studies"


def names() -> list[str]:
    return sorted(path.stem for path in _folder().glob("*.toml"))


def write(example: str, target: Path | None) -> list[Path]:
    """The study, and beside it the files that it names. Nothing is overwritten."""
    name = example.removesuffix(".toml").replace("-", "_").lower()
    if name not in names():
        raise StudyError(f"there is no example {example!r}. {suggest(name, names())} To name the file, use -o")
    source, target = _folder() / f"{name}.toml", target or Path(f"{name}.toml")
    text = source.read_text(encoding="utf-8")
    named = [
        path for path in sorted(_folder().iterdir()) if path.suffix != ".toml" and path.is_file() and path.name in text
    ]
    files = {target: source, **{target.with_name(path.name): path for path in named}}
    for path in files:
        if path.exists():
            raise StudyError(
                "exists already, and is left as it is; move it, or give another place with -o", file=str(path)
            )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        for path, original in files.items():
            path.write_bytes(original.read_bytes())
    except OSError as error:
        raise StudyError(f"cannot be written: {error.strerror}", file=str(target)) from None
    return list(files)
