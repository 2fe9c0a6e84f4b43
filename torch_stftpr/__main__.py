"""``python -m torch_stftpr``."""

from .cli import main

raise SystemExit(main())
