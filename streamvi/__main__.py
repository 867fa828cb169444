import sys

from streamvi.api.cli import main

sys.exit(main())
