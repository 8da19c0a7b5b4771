import json
import tomllib

import pytest
from study_support import write_recording, write_study

import tmsnet
from tmsnet.errors import InputError
from tmsnet.group._mirror import hemisphere_of, mirrored_channel
from tmsnet.pipeline._study import is_study, study_template
from tmsnet.pipeline._study.design.reading import read_study


@pytest.fixture
def folder(tmp_path):
    write_recording(tmp_path / "a-epo.fif", seed=0, n_trials=2)
    return tmp_path


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"0")


def test_every_fault_is_listed_before_anything_is_written(folder):
    recordings = [
        {"subject": "a", "file": "a-epo.fif", "sesion": "pre"},
        {"subject": "b", "file": "gone.fif"},
        {"subject": "c", "file": "a-epo.fif", "settings": {"clean": {"recipie": "basic"}}},
        {"subject": "d", "file": "a-epo.fif", "mri": "t1.nii"},
        {"file": "a-epo.fif"},
        {"subject": "e", "file": "a-epo.fif", "clean": {"recipe": "basic"}},
        {"subject": "f", "file": "a-epo.fif"},
        {"subject": "F", "file": "a-epo.fif"},
    ]
    with pytest.raises(InputError) as caught:
        tmsnet.run(write_study(folder, recordings), folder / "out")
    for part in (
        "Recording 1 (a): Unknown key 'sesion' in [[recording]]. Did you mean 'session'?",
        "gone.fif' does not exist",
        "Did you mean 'clean.recipe'?",
        "t1.nii",
        "Recording 5 (no subject)",
        "settings.clean",
        "Two recordings are both 'sub-F'",
    ):
        assert part in str(caught.value)
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"format_version": 99}, "Upgrade tmsnet"),
        ({"covariate": "x.tsv"}, "Did you mean 'covariates'"),
        ({"group": {"mirror": True}}, "needs the stimulated side"),
        ({"group": {"band": "alfa"}}, "Did you mean 'alpha'"),
        ({"group": {"n_permutations": 5}}, "n_permutations"),
        ({"group": {"contrasts": [{"factor": "session", "levels": ["Pre", "x"]}]}}, "mean 'pre'"),
    ],
)
def test_faults_of_the_whole_study(folder, settings, message):
    study = write_study(folder, [{"subject": 1, "session": "pre", "file": "a-epo.fif"}], **settings)
    with pytest.raises(InputError, match=message):
        read_study(study)


def test_settings_go_from_the_file_to_the_command_line_to_the_recording(folder):
    own = {"settings": {"clean": {"recipe": "basic"}, "seed": 3}}
    recordings = [
        {"subject": "a", "file": "a-epo.fif"},
        {"subject": "b", "file": "a-epo.fif"} | own,
    ]
    study = read_study(write_study(folder, recordings, seed=1), [{"seed": 2}])
    found = [(entry.settings.clean.recipe, entry.settings.seed) for entry in study.entries]
    assert found == [("none", 2), ("basic", 3)]


def test_labels_cannot_lead_out_of_the_result_folder(folder):
    recordings = [{"subject": name, "file": "a-epo.fif"} for name in ("../x", "..", "group", "ä/b")]
    names = [entry.name for entry in read_study(write_study(folder, recordings)).entries]
    assert all(name.startswith("sub-") and not set(name) & set("./\\") for name in names)


def test_covariates_match_subjects_whose_zeros_a_spreadsheet_dropped(folder):
    (folder / "scores.csv").write_text("subject,score,hand\n1,27,left\n2,30,right\n9,1,left\n")
    recordings = [{"subject": name, "file": "a-epo.fif"} for name in ("01", "sub-02")]
    study = read_study(write_study(folder, recordings, covariates="scores.csv"))
    assert study.covariates.to_dict("list") == {"subject": ["01", "sub-02"], "score": [27, 30]}


def test_a_bids_root_gives_labels_heads_and_covariates(tmp_path, caplog):
    (tmp_path / "dataset_description.json").write_text(json.dumps({"Name": "x"}))
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tgroup\tage\tsex\n"
        "sub-01\tpatient\t61\tF\nsub-02\tcontrol\tn/a\tM\nsub-03\tcontrol\t58\tM\nsub-04\tn/a\t70\tF\n"
    )
    touch(
        tmp_path,
        "sub-01/ses-pre/eeg/sub-01_ses-pre_task-left_eeg.edf",
        "sub-01/ses-pre/eeg/sub-01_ses-pre_task-rest_eeg.edf",
        "sub-01/ses-post/anat/sub-01_ses-post_T1w.nii.gz",
        "sub-02/ses-pre/eeg/sub-02_ses-pre_task-right_run-1_eeg.edf",
        "derivatives/x/sub-03/eeg/sub-03_task-left_eeg.edf",
    )
    assert is_study(tmp_path)
    study = read_study(tmp_path)
    assert [(entry.name, entry.labels["group"]) for entry in study.entries] == [
        ("sub-01_ses-pre_site-left", "patient"),
        ("sub-02_ses-pre_site-right_run-1", "control"),
    ]
    assert [bool(entry.settings.files.mri) for entry in study.entries] == [True, False]
    assert list(study.covariates) == ["subject", "age"]
    assert "resting-state tasks (rest)" in caplog.text

    target = tmp_path / "code" / "study.toml"
    target.parent.mkdir()
    target.write_text(study_template(tmp_path, target), "utf-8")
    assert [e.labels for e in read_study(target).entries] == [e.labels for e in study.entries]


@pytest.mark.parametrize(
    ("images", "chosen"),
    [
        ({"acq-localizer": 100, "acq-mprage": 100}, "acq-mprage"),
        ({"part-imag": 100, "part-mag": 100}, "part-mag"),
        ({"acq-a": 5, "acq-b": 100}, "acq-b"),
        ({"ce-gad": 110, "run-1": 100, "run-2": 105}, "run-1"),
        ({"acq-AAHScout": 100}, None),
    ],
)
def test_the_t1_that_is_fit_for_a_head_model_is_chosen_and_named(images, chosen, tmp_path, caplog):
    touch(tmp_path, "sub-01/eeg/sub-01_task-tms_eeg.edf")
    (anat := tmp_path / "sub-01" / "anat").mkdir()
    for name, size in images.items():
        (anat / f"sub-01_{name}_T1w.nii.gz").write_bytes(bytes(size))
    (entry,) = read_study(tmp_path).entries
    assert entry.settings.files.mri == (chosen and str(anat / f"sub-01_{chosen}_T1w.nii.gz"))
    assert (f"{chosen}_T1w.nii.gz is used" if chosen else "template head is used") in caplog.text


def test_a_plain_folder_is_pointed_to_init(folder):
    with pytest.raises(InputError, match="tmsnet init"):
        tmsnet.run(folder, folder / "out")


@pytest.mark.parametrize(
    ("files", "labels"),
    [
        (["s01.edf", "s02.edf"], [("s01", None), ("s02", None)]),
        (["M1_p1_pre.edf", "M1_p1_post.edf"], [("p1", "post"), ("p1", "pre")]),
        (
            ["anna/pre.edf", "anna/post.edf", "bo/pre.edf"],
            [("anna", "post"), ("anna", "pre"), ("bo", "pre")],
        ),
        (["day1/AB12.edf", "day2/AB12.edf"], [("AB12", "day1"), ("AB12", "day2")]),
        (['a "b".edf', 'a "b".bdf'], [('a "b".bdf', None), ('a "b".edf', None)]),
    ],
)
def test_init_reads_people_and_sessions_from_names(tmp_path, files, labels):
    touch(tmp_path, *files)
    tables = tomllib.loads(study_template(tmp_path, tmp_path / "study.toml"))["recording"]
    assert [(table["subject"], table.get("session")) for table in tables] == labels
    assert {table["file"] for table in tables} == set(files)


def test_sides_and_opposite_electrodes():
    sites = {"rightM1": "right", "L-DLPFC": "left", "rM1": "right", "M1_lh": "left", "F4": "right"}
    for site, side in (sites | {"Cz": "midline", "parietal left": "left"}).items():
        assert hemisphere_of(site) == side
    with pytest.raises(InputError):
        hemisphere_of("M1")
    names = {"C3": "C4", "TP10": "TP9", "Fpz": "Fpz", "FCC3h": "FCC4h", "AFp2": "AFp1", "E36": None}
    assert {name: mirrored_channel(name) for name in names} == names
