"""Several commands on the same ranks, with groups as small as the tests' own."""

import json
import sys

from distdiff.cli import main
from distdiff.forecast.reading import large, parquet
from distdiff.runtime.ranks import Ranks

large.LARGE_ROWS, large.GROUP_ROWS, parquet._BATCH_ROWS = 300, 250, 100
Ranks.close = lambda _: None
for command in json.loads(sys.argv[1]):
    try:
        main(command)
    except SystemExit as ended:
        if ended.code:
            raise
