"""Time and peak memory from a 1 mm T1 to a written head.

TMSNET_TEST_DATA=... python benchmarks/speed_head.py
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

from tmsnet.head import make_head

if __name__ == "__main__":
    t1 = Path(os.environ["TMSNET_TEST_DATA"], "head", "sample_ecog", "mri", "T1.mgz")
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        make_head(t1, "timed", folder)
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print("| Step | Seconds | CPU seconds | Peak memory (GB) |\n| --- | --- | --- | --- |")
    print(f"| T1 (256³) to head | {seconds:.0f} | {time.process_time():.0f} | {peak / 1e9:.2f} |")
