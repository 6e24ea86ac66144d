"""`python -m spectral_instanton`."""

import sys

from ._runs.cli import main

sys.exit(main())
