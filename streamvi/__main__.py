import sys

from streamvi.cli import main

sys.exit(main())
