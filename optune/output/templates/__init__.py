"""The fixed parts of generated files."""

from importlib import resources


def template(name: str) -> str:
    return resources.files(__name__).joinpath(name).read_text(encoding="utf-8")
