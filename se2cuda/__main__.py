import sys

from se2cuda.cli import main

sys.exit(main())
