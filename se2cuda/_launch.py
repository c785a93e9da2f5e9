"""Whether this process is the `se2cuda` command.

Importing the package must register its operators with torch, which takes seconds to load. The
command alone goes without, so that it answers `--help` and refuses a bad file at once.
"""

import os
import sys

_program = sys.argv[0] if sys.argv else ""
if _program == "-m":  # Python is still looking for the module, and has hidden its name
    _program = sys.orig_argv[-len(sys.argv)]
IS_COMMAND = os.path.basename(_program) in ("se2cuda", "se2cuda.exe")
