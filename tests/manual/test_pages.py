"""The tutorial and each how-to page work as printed, on simulated files of the names they use."""

import re
import tomllib

import mne
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from head_support import SIMULATED_POSE, simulated_t1
from manual_support import DOCS, blocks, follow
from scipy.io import loadmat, savemat
from study_support import write_recording

import tmsnet
from tmsnet import io
from tmsnet.head import coregister, template_head
from tmsnet.simulate import SimulationOptions, simulate_epochs, simulate_recording

CAP = (
    "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 O1 Oz O2"
)
CAP = [*CAP.split(), "FT9", "FT10", "TP9", "TP10"]
N_TRIALS = 48
LARGER_N100 = [
    *SimulationOptions().waves,
    {"source": "M1-lh", "latency_ms": 102, "width_ms": 16, "amplitude_nam": -200},
]
slow = pytest.mark.manual


def simulate(seed=0, **options):
    return simulate_recording(
        SimulationOptions(n_trials=N_TRIALS, channels=CAP, **options), seed=seed
    )


def differs_at(result, latency_ms):
    return len(result.contrast.query("measure == 'tep' and start_ms <= @latency_ms <= stop_ms")) > 0


def write_people(folder, count, p60_uv):
    """A file for each person and each label of `p60_uv`."""
    for person in range(1, count + 1):
        for index, (label, size) in enumerate(p60_uv.items()):
            path = folder / "recordings" / f"{person:02}_{label}-epo.fif"
            write_recording(path, seed=10 * person + index, p60_uv=size)
            epochs = mne.read_epochs(path, verbose="error")
            epochs.export(path.with_name(f"{person:02}_{label}.set"), verbose="error")
            path.unlink()


@pytest.fixture
def s01(tmp_path):
    simulation = simulate()
    simulation.save(tmp_path / "s01.vhdr")
    return simulation


def test_every_how_to_page_has_a_test():
    pages = {page.stem.replace("-", "_") for page in (DOCS / "how-to").glob("*.md")}
    assert {page for page in pages if f"test_{page}" not in globals()} == set()


def test_the_readme_links_to_files_and_headings_that_exist():
    """The site's build checks the manual's own links."""
    links = re.findall(
        r"\]\((?!http)([^)#]+)#?([^)]*)\)", (DOCS.parent / "README.md").read_text("utf-8")
    )
    assert links
    for file, anchor in links:
        assert (DOCS.parent / file).exists(), file
        if anchor:
            headings = re.findall(
                r"^#+ (.+)", (DOCS.parent / file).read_text("utf-8"), re.MULTILINE
            )
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@slow
def test_tutorial(tmp_path):
    follow("tutorial.md", tmp_path)
    good, bad = (tmsnet.load(tmp_path / name) for name in ("s01", "s01-basic"))
    assert good.warnings == []
    maxima = good.sources.query("condition == 'all'").set_index("peak")
    assert maxima.loc[["P30", "P60"], "region"].tolist() == ["precentral-lh", "postcentral-lh"]
    path = good.propagation.paths.iloc[0]
    assert path[["source", "target", "evidence"]].tolist() == ["M1-lh", "M1-rh", "order"]
    assert path["delay_ms"] == pytest.approx(14, abs=1)
    changed = good.changes.query("measure == 'adtf' and condition == 'all'")
    assert {"M1-lh S1-lh", "M1-lh M1-rh"} <= set(changed["source"] + " " + changed["target"])
    assert len(good.contrast.query("source == 'M1-lh' and target == 'S1-lh' and difference > 0"))
    assert "artifact-remains" in repr(bad)
    assert np.abs(bad.evoked.data).max() > 5 * np.abs(good.evoked.data).max()
    assert (tmp_path / "paper" / "network.pdf").exists()


@slow
def test_mep_versus_no_mep(tmp_path, s01):
    sizes = 800 * 2 ** np.random.default_rng(0).normal(size=N_TRIALS)
    pd.DataFrame({"mep_uv": sizes}).to_csv(tmp_path / "s01.csv", index=False)
    follow("how-to/mep-versus-no-mep.md", tmp_path)
    split, by_size = (tmsnet.load(tmp_path / name) for name in ("s01", "results"))
    assert split.trials["condition"].tolist() == s01.truth.trials["condition"].tolist()
    assert {"link_significant", "before_pulse"} <= set(split.contrast)
    assert set(by_size.evokeds) == {"all", "large-mep", "small-mep"}
    assert (by_size.path / "relation.tsv").exists()


@slow
def test_conditions(tmp_path, s01):
    times = np.random.default_rng(0).normal(300, 40, N_TRIALS).round()
    table = {"trial_type": np.resize(["single", "paired"], N_TRIALS), "reaction_time": times}
    pd.DataFrame(table).to_csv(tmp_path / "s01.csv", index=False)
    assert "single/no-mep" in follow("how-to/conditions.md", tmp_path)
    assert "high-reaction_time" in tmsnet.load(tmp_path / "results").evokeds


@slow
def test_review_cleaning(tmp_path, s01):
    follow("how-to/review-cleaning.md", tmp_path)
    for name in ("s01", "s01-ica"):
        result = tmsnet.load(tmp_path / name)
        assert not result.trials["kept"][[0, 17]].any()
        assert result.channels.set_index("name").at["T7", "status"] == "bad"
    assert "ica" in [step.name for step in result.cleaning]


@slow
def test_own_code(tmp_path, s01):
    (tmp_path / "lab.py").write_text(blocks("how-to/own-code.md", "python")[0], "utf-8")
    assert "Importing your code: lab:my_step" in follow("how-to/own-code.md", tmp_path)
    result = tmsnet.load(tmp_path / "s01")
    assert "lab:my_step" in [step.name for step in result.cleaning if step.applied]
    values = result.measures.query("condition == 'all'").set_index("measure")["value"]
    n100 = result.evoked.get_data("Cz", "uV", tmin=0.085, tmax=0.14).mean()
    assert values["n100_cz_uv"] == pytest.approx(n100, rel=1e-4)
    assert "Lab:my_step" in (result.path / "report.html").read_text("utf-8")


@slow
def test_sham(tmp_path):
    simulate(waves=LARGER_N100).save(tmp_path / "active.vhdr")
    simulate(artifacts="mild").save(tmp_path / "sham.vhdr")
    follow("how-to/sham.md", tmp_path)
    compared, subtracted = (tmsnet.load(tmp_path / name) for name in ("compared", "subtracted"))
    assert differs_at(compared, 102)
    assert compared.details["conditions"]["pairs"] == [["active", "sham"]]
    n100, p180 = (subtracted.evoked.copy().crop(t, t).data.std() for t in (0.102, 0.182))
    assert n100 > 3 * p180


@slow
def test_paired_pulses(tmp_path):
    simulation = simulate()
    data = simulation.raw.get_data()
    for pulse in np.round(1000 * simulation.truth.trials["onset_s"][::2]).astype(int):
        data[:, pulse - 102 : pulse - 60] += np.linspace(1, 0, 42) * (
            data[:, pulse - 2 : pulse + 40] - data[:, pulse - 3, None]
        )
    simulation.raw[:, :] = data
    simulation.save(tmp_path / "paired.vhdr")
    follow("how-to/paired-pulses.md", tmp_path)
    result = tmsnet.load(tmp_path / "paired")
    assert result.trials["isi_ms"].tolist() == [100, 0] * (N_TRIALS // 2)
    assert "conditioning" in [step.name for step in result.cleaning]
    assert len(result.evokeds) == 3 and (result.path / "figures" / "paired-pulse.png").exists()


@slow
def test_before_and_after(tmp_path):
    simulate().save(tmp_path / "pre.vhdr")
    simulate(seed=1, waves=LARGER_N100).save(tmp_path / "post.vhdr")
    follow("how-to/before-and-after.md", tmp_path)
    result = tmsnet.load(tmp_path / "results")
    assert result.details["conditions"]["pairs"] == [["post", "pre"]] and differs_at(result, 102)


@slow
def test_study(tmp_path):
    write_people(tmp_path, 7, {"pre": 4, "post": 12})
    follow("how-to/study.md", tmp_path)
    assert set(tmsnet.load(tmp_path / "results").contrast["contrast"]) == {"post − pre"}


@slow
def test_outcomes(tmp_path):
    write_people(tmp_path, 7, {"pre": 4, "post": 12})
    assert "P60, post − pre" in follow("how-to/outcomes.md", tmp_path)
    tables = tmsnet.load(tmp_path / "results").tables
    assert tables["outcomes"].set_index("outcome").loc["P60", "p_corrected"] < 0.05
    assert len(tables["reliability"]) == len(tables["outcomes"]) == 3


@slow
def test_crossover(tmp_path):
    write_people(tmp_path, 7, {"active_pre": 4, "active_post": 14, "sham_pre": 4, "sham_post": 4})
    follow("how-to/crossover.md", tmp_path)
    written = tomllib.loads((tmp_path / "recordings" / "study.toml").read_text("utf-8"))
    printed = blocks("how-to/crossover.md", "toml")[0].replace(".vhdr", ".set")
    assert all(labels in written["recording"] for labels in tomllib.loads(printed)["recording"])
    assert "post − pre, active − sham" in set(
        tmsnet.load(tmp_path / "results").contrast["contrast"]
    )


@slow
def test_cluster(tmp_path):
    write_people(tmp_path, 2, {"pre": 4})
    tables = [f'[[recording]]\nsubject = "{n}"\nfile = "{n}_pre.set"\n' for n in ("01", "02")]
    (tmp_path / "recordings" / "study.toml").write_text("".join(tables))
    output = follow("how-to/cluster.md", tmp_path)
    assert "2 of 2 recordings done" in output and "Receive client connection" in output


@slow
def test_mri_and_navigation(tmp_path, s01):
    image, truth = simulated_t1(1.5)
    nib.save(nib.Nifti1Image(image.get_fdata(dtype="f4"), image.affine), tmp_path / "T1.nii.gz")
    skin = truth["outer_skin"].points
    centre = skin.mean(axis=0)
    outward = (skin - centre) / np.linalg.norm(skin - centre, axis=1, keepdims=True)
    placed = coregister(io.read_recording(tmp_path / "s01.vhdr").info, template_head()).electrodes
    aims = nib.affines.apply_affine(SIMULATED_POSE, placed[["x_mm", "y_mm", "z_mm"]].to_numpy())
    rays = ((aims - centre) @ outward.T).argmax(axis=1)
    electrodes = pd.DataFrame(skin[rays], placed["name"], ["x", "y", "z"])
    electrodes.to_csv(tmp_path / "electrodes.tsv", sep="\t")

    ray = rays[placed["name"].tolist().index("C3")]
    sideways = np.cross([0, 1, 0], outward[ray])
    sideways /= np.linalg.norm(sideways)
    pose = np.r_[skin[ray] + 4 * outward[ray], sideways, np.cross(outward[ray], sideways)]
    columns = ["Loc. X", "Loc. Y", "Loc. Z", *(f"m{i}n{j}" for i in range(3) for j in range(3))]
    lines = ["# Version: 12", "# Coordinate system: NIfTI:S:Aligned", "# Units: millimetres"]
    lines += ["\t".join(["# Sample Name", *columns])]
    lines += ["\t".join(["Sample 1", *(f"{value:.4f}" for value in [*pose, *outward[ray]])])]
    (tmp_path / "samples.txt").write_text("\n".join(lines) + "\n")

    follow("how-to/mri-and-navigation.md", tmp_path)
    result = tmsnet.load(tmp_path / "s01")
    assert result.head.kind == "mri" and "stimulated" in [roi.name for roi in result.rois]
    assert np.linalg.norm(result.stimulated_point - (-48, -18, 55)) < 25
    assert "field_distance_mm" in result.sources
    assert all((tmp_path / name / "field.tsv").exists() for name in ("field", "field-c3"))


@slow
def test_cleaned_data(tmp_path):
    epochs = simulate_epochs(SimulationOptions(n_trials=60, channels=CAP, sfreq=500)).epochs
    epochs.export(tmp_path / "s01_clean.set", verbose="error")
    follow("how-to/cleaned-data.md", tmp_path)
    result = tmsnet.load(tmp_path / "s01")
    assert result.details["clean"]["fill_window_s"] == pytest.approx([-0.002, 0.015], abs=0.002)
    ours, theirs = (e.copy().crop(0.02, 0.3).data for e in (result.evoked, epochs.average()))
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.95
    assert len(result.epochs) == 60 and result.changes is not None


@slow
def test_econnectome(tmp_path, s01):
    series = np.random.default_rng(0).standard_normal((2, 500))
    series[1, 1:] += 2 * series[0, :-1]
    savemat(tmp_path / "series.mat", {"series": series})
    follow("how-to/econnectome.md", tmp_path)
    assert tmsnet.load(tmp_path / "classic").details["connectivity"]["estimator"] == "kalman"
    by_target_and_source = loadmat(tmp_path / "adtf.mat")["adtf"].mean(axis=(0, 3))
    assert by_target_and_source[1, 0] > 3 * by_target_and_source[0, 1]


@slow
def test_meps(tmp_path):
    simulation = simulate()
    simulation.save(tmp_path / "emg.vhdr")
    intensity = np.where(simulation.truth.trials["condition"] == "mep", 55, 45)
    pd.DataFrame({"intensity": intensity}).to_csv(tmp_path / "log.csv", index=False)
    follow("how-to/meps.md", tmp_path)
    measures = io.read_written_table(tmp_path / "meps" / "measures.tsv")
    assert measures[measures["measure"].str.contains("threshold")]["value"].tolist() == [55]


@slow
def test_figures(tmp_path, s01):
    tmsnet.run(tmp_path / "s01.vhdr", tmp_path / "s01", until="connectivity")
    follow("how-to/figures.md", tmp_path)
    drawn = ["paper/network.pdf", "paper/sources.png", "paper/sources-movie.mp4", "view.html"]
    assert [name for name in drawn if not (tmp_path / name).exists()] == []


@slow
def test_simulate(tmp_path):
    assert "M1-lh -> M1-rh rose" in follow("how-to/simulate.md", tmp_path)


@slow
def test_python(tmp_path, s01):
    output = follow("how-to/python.md", tmp_path)
    assert "<Result 's01'>" in output and f"the times of {N_TRIALS} pulses" in output
