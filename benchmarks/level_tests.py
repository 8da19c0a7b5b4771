"""False findings of the omnibus and trend tests on simulated null data.

python benchmarks/level_tests.py [N_STUDIES]
"""

import sys

import numpy as np
import xarray as xr

from tmsnet.stats._internal import level_test

_CELLS = (2, 12)  # nodes and times


def draw(case: str, rng: np.random.Generator) -> list[np.ndarray]:
    """(person, node, time) for each level. All levels have the same mean."""
    if case == "paired, normal":
        return list(rng.normal(size=(3, 11, *_CELLS)))
    if case == "paired, skewed":
        return list(rng.lognormal(0, 0.7, size=(3, 11, *_CELLS)))
    if case == "paired, one level three times as noisy":
        return [rng.normal(0, sd, (11, *_CELLS)) for sd in (1, 1, 1, 3)]
    if case == "independent, skewed, 7, 10 and 14 people":
        return [rng.lognormal(0, 0.7, (n, *_CELLS)) for n in (7, 10, 14)]
    if case == "independent, three people each":
        return list(rng.normal(size=(3, 3, *_CELLS)))
    return [rng.normal(0, sd, (n, *_CELLS)) for n, sd in ((7, 2), (10, 1), (14, 1))]


def main(n_studies: int) -> None:
    rng = np.random.default_rng(0)
    for case in (
        "paired, normal",
        "paired, skewed",
        "paired, one level three times as noisy",
        "independent, skewed, 7, 10 and 14 people",
        "independent, the smallest group twice as noisy",
        "independent, three people each",
    ):
        found = np.zeros((2, 2))
        for seed in range(n_studies):
            levels = []
            for values in draw(case, rng):
                coords = {"subject": range(len(values)), "time": np.arange(_CELLS[1]) / 1e3}
                levels.append(xr.DataArray(values, coords, ["subject", "node", "time"]))
            single = [level.isel(node=0, time=0, drop=True) for level in levels]
            for row, data in enumerate((single, levels)):
                for trend in (False, True):
                    table = level_test(
                        data, paired="paired" in case, trend=trend, n_permutations=199, seed=seed
                    )
                    found[row, int(trend)] += table["significant"].any()
        one, maps = (100 * found / n_studies).round(1)
        print(f"{case}: omnibus and trend, of one value {one}%, of a map {maps}%", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
