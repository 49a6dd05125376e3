import sys

from fmmbie.cli import main

sys.exit(main())
