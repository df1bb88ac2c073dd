"""`python -m lod_fenicsx`."""

import sys

from lod_fenicsx.cli.main import main

sys.exit(main())
