"""`python -m src.main`: the `stitchrl` program, run from this checkout."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parent))
    from stitchrl.cli.main import main

    main()
