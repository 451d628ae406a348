import sys

from nnopt.runner.cli import main

sys.exit(main())
