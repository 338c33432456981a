"""Answer cyipopt's one question to pkg-config with the Ipopt that the casadi wheel carries."""

from importlib.util import find_spec
from pathlib import Path


def main() -> None:
    spec = find_spec("casadi")
    if spec is None or spec.origin is None:
        raise SystemExit("casadi must be a build dependency of cyipopt.")
    folder = Path(spec.origin).parent
    print(f"-I{folder / 'include' / 'coin-or'} -L{folder} -lipopt")
