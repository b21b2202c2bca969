import sys

from spinprint.cli import main

sys.exit(main())
