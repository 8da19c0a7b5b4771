"""Does a study find its planted effect, and do its tests hold their rate when none is planted?

    python benchmarks/study.py planted FOLDER    17 people, left and right M1
    python benchmarks/study.py null FOLDER       studies of 17, drawn from people with no effect

Trials are simulated through another head than the one that inverts, saved, and analysed by
`tmsnet.run`. FOLDER keeps the recordings and the results, so a second call resumes.
"""

import argparse
import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import tmsnet
from tmsnet.group import GroupOptions
from tmsnet.group._analysis import analyse_group
from tmsnet.group._montage import CommonMontage
from tmsnet.group._stacks import GroupData
from tmsnet.simulate import SimulationOptions, simulate_epochs

N_PEOPLE = 17
# The trials have no artifacts, and the tests within each recording are not what is measured here.
SETTINGS = {
    "clean": {"recipe": "none"},
    "tep": {"late": {"n_permutations": 99}, "time_frequency": {"step_hz": 3}},
    "sources": {"indices": False},
    "connectivity": {"test": "none", "bands_hz": {}},
    "contrast": {"enabled": False},
}


def person(rng, *, planted, right=False, **others):
    """The default brain, with this person's own sizes, latencies and link strengths."""
    values = SimulationOptions().model_dump()
    size, delay = rng.lognormal(0, 0.3), rng.normal(1, 0.04)
    for wave in values["waves"]:
        wave["amplitude_nam"] *= size * rng.lognormal(0, 0.2)
        wave["latency_ms"] *= delay
        is_p60 = wave["source"] == "S1-lh"
        wave["mep_gain"] = rng.normal(1.5, 0.25) if planted and is_p60 else 1.0
    for link in values["links"]:
        link["strength"] *= rng.lognormal(0, 0.2)
        to_s1 = link["target"] == "S1-lh"
        extra = rng.normal(0.6, 0.2) if planted and to_s1 else 0.0
        link["mep_strength"] = link["strength"] + extra
    for source in values["sources"] if right else ():
        for key in ("mni", "direction"):
            source[key] = (-source[key][0], *source[key][1:])
    return SimulationOptions(**values | {"epoch_ms": (-400, 452), "lowpass_hz": 80} | others)


def save(options, folder, name, seed):
    """The keys of a [[recording]] table for a new recording, with its MEPs in a table."""
    files = {"file": f"{name}-epo.fif", "trials": f"{name}.tsv"}
    if not (folder / files["trials"]).exists():
        epochs = simulate_epochs(options, seed=seed).epochs
        epochs.save(folder / files["file"], overwrite=True, verbose="error")
        epochs.metadata[["trial", "mep_uv"]].to_csv(folder / files["trials"], sep="\t", index=False)
    return files


def run(folder, recordings, jobs, **settings):
    study = folder / "study.toml"
    study.write_text(tomli_w.dumps(SETTINGS | settings | {"recording": recordings}))
    result = tmsnet.run(study, folder / "result", until="connectivity", jobs=jobs)
    assert result.failed.empty, result.failed
    return result


def planted_study(folder, jobs, seed):
    recordings = []
    for number in range(N_PEOPLE):
        for side, site in enumerate(("left-M1", "right-M1")):
            counts = np.random.default_rng([seed, number, side])
            options = person(
                np.random.default_rng([seed, number, 2]),
                planted=True,
                right=bool(side),
                n_trials=int(counts.integers(80, 101)),
                mep_share=counts.uniform(0.3, 0.7),
                sfreq=500 if number % 4 == 0 else 250,
            )
            files = save(options, folder, f"{number:02}-{site}", 1000 * seed + 2 * number + side)
            recordings.append({"subject": f"{number:02}", "site": site} | files)
    # ROIs at the peaks would merge M1 and S1, which are 17 mm apart.
    result = run(folder, recordings, jobs, rois={"choice": "motor"}, group={"mirror": True})
    print("Planted in MEP trials: a larger response of S1 at 60 ms, and M1 -> S1 in 40-160 ms.\n")
    columns = ["measure", "source", "target", "start_ms", "stop_ms", "effect_size", "p_corrected"]
    for name, tests in result.tables["tests"].groupby("contrast", sort=False):
        found = tests[tests["significant"]]
        print(f"{name}: {len(found)} findings. The first of each family:\n")
        print(markdown(found.drop_duplicates("family")[columns]))
        print("Links:\n\n" + markdown(found[found["family"] == "adtf"][columns]))


def null_studies(folder, jobs, seed, n_pool, n_studies):
    """Each person has 20 trials with an MEP in 100; "patients" keep only half as many trials."""
    rng, recordings = np.random.default_rng(seed), []
    for number in range(n_pool):
        group, n_trials = ("patient", 50) if number % 2 else ("control", 100)
        options = person(rng, planted=False, n_trials=n_trials, mep_share=0.2, sfreq=250)
        files = save(options, folder, f"{number:02}", 1000 * seed + 500 + number)
        recordings.append({"subject": f"{number:02}", "group": group} | files)
    group = {"n_permutations": 99}
    result = run(folder, recordings, jobs, group=group)
    pool = GroupData.from_dataset(result.data)
    frame = CommonMontage(**json.loads((result.path / "group" / "frame.json").read_text()))
    people = pool.rows.drop_duplicates("subject").groupby("group")["subject"]

    outcomes = []
    for study in range(n_studies):
        sides = zip(people, (N_PEOPLE - N_PEOPLE // 2, N_PEOPLE // 2), strict=True)
        chosen = np.concatenate([rng.choice(names, n, replace=False) for (_, names), n in sides])
        rows = pool.rows[pool.rows["subject"].isin(chosen)]
        stacks = {k: replace(s, values=s.values[rows.index]) for k, s in pool.stacks.items()}
        data = GroupData(rows.reset_index(drop=True), stacks)
        scores = pd.DataFrame({"subject": chosen, "score": rng.normal(size=N_PEOPLE)})
        tables = analyse_group(data, frame.info, GroupOptions(**group), scores, seed=study).tables()
        outcomes.append(false_findings(tables))
    rates = pd.DataFrame(outcomes).sum().rename(f"of {n_studies} studies, at nominal 5%")
    print(markdown(rates.rename_axis("A false finding in").reset_index()))


def false_findings(tables):
    tests = pd.concat([tables["tests"], tables["correlations"].assign(contrast="covariate")])
    found = {}
    for name, rows in tests.groupby("contrast", sort=False):
        found[f"{name}, any measure"] = rows["significant"].any()
        for family, p in rows.groupby("family", sort=False)["p_measure"].min().items():
            found[f"{name}, {family} alone"] = p <= 0.05
    anova = tables["anova"].set_index("term")["p"]
    found |= {f"ANOVA, {term}": anova[term] <= 0.05 for term in ("group", "group:channel")}
    return found | {"GEE, any channel": (tables["gee"]["p_corrected"] <= 0.05).any()}


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.round(4).itertuples(index=False)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["planted", "null"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--people", type=int, default=34, help="in the pool of the null studies")
    parser.add_argument("--studies", type=int, default=100)
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    if arguments.kind == "planted":
        planted_study(arguments.folder, arguments.jobs, arguments.seed)
    else:
        null_studies(
            arguments.folder, arguments.jobs, arguments.seed, arguments.people, arguments.studies
        )
