"""`import opengm` without editing a script. A real OpenGM always comes first.

python -m mapinterop_opengm SCRIPT [ARGUMENT ...]    for one script
python -m mapinterop_opengm --install                for this environment
python -m mapinterop_opengm --uninstall              which takes that back
"""

import runpy
import sys
import sysconfig
from pathlib import Path

from mapinterop.plugin import atomic_path

_ALIAS = Path(__file__).resolve().parent / "_alias"


def _main(words: list[str]) -> None:
    marker = Path(sysconfig.get_path("purelib"), "mapinterop-opengm-alias.pth")
    try:
        if words == ["--install"]:
            with atomic_path(marker) as temporary:
                temporary.write_text(f"{_ALIAS}\n", encoding="locale")
            print(f"wrote {marker}")
        elif words == ["--uninstall"]:
            marker.unlink(missing_ok=True)
    except OSError as error:
        sys.exit(f"Error: {marker}: {error.strerror}; use a virtual environment, or name a script")
    if words in (["--install"], ["--uninstall"]):
        return
    if not words or not Path(words[0]).is_file():
        print(__doc__)
        sys.exit(0 if words in (["-h"], ["--help"]) else f"Error: give a script; {' '.join(words[:1])!r} is no file")
    sys.argv, sys.path[: not sys.flags.safe_path] = words, [str(Path(words[0]).resolve().parent)]
    sys.path.append(str(_ALIAS))
    runpy.run_path(words[0], run_name="__main__")


if __name__ == "__main__":
    _main(sys.argv[1:])
