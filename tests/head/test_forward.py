import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import mne
import numpy as np
import pytest
from head_support import CAP, rotation, standard_info

from tmsnet.errors import InputError
from tmsnet.head import HeadOptions, _cache, coregister, make_forward
from tmsnet.head._mesh import Mesh, icosphere, transform


@pytest.fixture(scope="module")
def forward():
    return make_forward(standard_info())


def test_a_dipole_in_the_hand_area_points_at_the_left_central_electrodes(forward, template):
    vertex = np.linalg.norm(template.mni - [-37, -21, 58], axis=1).argmin()
    outward = forward["source_rr"][vertex] - [0, 0, 0.04]
    field = forward["sol"]["data"].reshape(64, 20484, 3)[:, vertex] @ outward
    assert CAP[field.argmax()] in ("C3", "C1", "CP3")
    # A radial dipole of 10 nAm gives a microvolt or two.
    assert 0.5e-6 < 1e-8 * np.ptp(field) / np.linalg.norm(outward) < 3e-6


def test_is_what_mne_makes_from_the_same_subject(template, tmp_path):
    """On coarse surfaces, and with the head turned in its frame so that a missed rotation shows."""
    coarse = {
        name: Mesh(1.1 * mesh.points[:162], icosphere(2).triangles)
        for name, mesh in template.bem_surfaces().items()
    }
    head = template.save(tmp_path)
    for name, (points, triangles) in coarse.items():
        mne.write_surface(
            head.path / "bem" / f"{name}.surf", 1000 * points, triangles, overwrite=True
        )
    turn = rotation([20, 30, 40], [0.01, 0, 0])
    placed = coregister(standard_info(CAP[:8]), head)
    for channel in placed.info["chs"]:
        channel["loc"][:3] = transform(turn, channel["loc"][:3])
    placed = replace(
        placed, trans=mne.Transform("head", "mri", placed.trans["trans"] @ np.linalg.inv(turn))
    )
    options = HeadOptions(brain_s_per_m=0.3, skull_s_per_m=0.01, scalp_s_per_m=0.4)
    ours = make_forward(placed.info, head, options, coregistration=placed)

    where = {"subject": head.subject, "subjects_dir": tmp_path}
    with mne.use_log_level("error"):
        bem = mne.make_bem_solution(
            mne.make_bem_model(**where, ico=None, conductivity=(0.3, 0.01, 0.4))
        )
        space = mne.setup_source_space(**where, spacing="ico2", add_dist=False)
        theirs = mne.make_forward_solution(placed.info, placed.trans, space, bem, meg=False)
    used = np.r_[theirs["src"][0]["vertno"], theirs["src"][1]["vertno"] + 10242]
    np.testing.assert_allclose(ours["source_rr"][used], theirs["source_rr"], atol=1e-6)
    left = theirs["src"][0]["vertno"]
    assert np.median((ours["src"][0]["nn"] * theirs["src"][0]["nn"]).sum(axis=1)[left]) > 0.999
    expected = theirs["sol"]["data"]
    found = ours["sol"]["data"].reshape(8, -1, 3)[:, used].reshape(8, -1)
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


def test_survives_mnes_file_format(forward, tmp_path):
    few = mne.pick_channels_forward(forward, CAP[:3], verbose="error")
    mne.write_forward_solution(tmp_path / "a-fwd.fif", few, verbose="error")
    read = mne.read_forward_solution(tmp_path / "a-fwd.fif", verbose="error")
    np.testing.assert_allclose(read["sol"]["data"], forward["sol"]["data"][:3], rtol=1e-6)


def test_a_new_montage_needs_no_new_solution(forward, standard, monkeypatch):
    monkeypatch.setattr(
        "tmsnet.head._bem.solver.scalp_transfer", lambda *_: pytest.fail("solved again")
    )
    subset = make_forward(standard_info(["Cz", "Fp1"]), coregistration=standard)
    expected = forward["sol"]["data"][[CAP.index("Cz"), CAP.index("Fp1")]]
    np.testing.assert_allclose(subset["sol"]["data"], expected, atol=1e-4 * np.abs(expected).max())


def test_the_solver_setting_reaches_mne_and_the_cache_key(monkeypatch, tmp_path):
    def record(surfaces, conductivities, electrodes, sources):
        return np.full((len(electrodes), len(sources), 3), conductivities[1], np.float32)

    monkeypatch.setenv("TMSNET_CACHE", str(tmp_path))
    monkeypatch.setattr("tmsnet.head._bem.forward.mne_lead_field", record)
    for skull in (0.01, 0.02):
        result = make_forward(
            standard_info(["Cz"]), options=HeadOptions(solver="mne", skull_s_per_m=skull)
        )
        assert np.linalg.norm(result["sol"]["data"][0, :3]) == pytest.approx(skull * 3**0.5)


def test_a_coregistration_for_something_else_is_refused(standard):
    shifted = rotation([0, 0, 0], [0, 0, 0.005]) @ standard.trans["trans"]
    other = replace(standard, trans=mne.Transform("head", "mri", shifted))
    with pytest.raises(InputError, match="another head"):
        make_forward(standard_info(), coregistration=other)
    with pytest.raises(InputError, match="lacks the channels PO9"):
        make_forward(standard_info(["Cz", "PO9"]), coregistration=standard)


class TestCache:
    @pytest.fixture(autouse=True)
    def folder(self, tmp_path, monkeypatch):
        monkeypatch.setenv("TMSNET_CACHE", str(tmp_path))
        return tmp_path / "forward"

    def test_only_one_of_several_callers_computes(self):
        calls = []

        def compute():
            calls.append(1)
            time.sleep(0.05)
            return np.arange(3)

        with ThreadPoolExecutor(3) as pool:
            results = list(pool.map(lambda _: _cache.cached_array("a", compute), range(3)))
        assert len(calls) == 1
        np.testing.assert_array_equal(results, [[0, 1, 2]] * 3)

    def test_a_damaged_file_is_replaced(self, folder, caplog):
        _cache.cached_array("a", lambda: np.zeros(100))
        (folder / "a.npy").write_bytes((folder / "a.npy").read_bytes()[:200])
        assert _cache.cached_array("a", lambda: np.ones(100)).all()
        assert "damaged" in caplog.text

    def test_an_unusable_folder_costs_only_a_warning(self, folder, caplog):
        folder.write_text("a file in the way")
        assert _cache.cached_array("a", lambda: np.ones(2)).all()
        assert "TMSNET_CACHE" in caplog.text

    def test_a_read_only_cache_is_still_read(self, monkeypatch, caplog):
        def refuse(*_, **__):
            raise OSError(30, "Read-only file system")

        _cache.cached_array("a", lambda: np.ones(2))
        head = _cache.cached_folder("key", "head", lambda out: out.mkdir())
        monkeypatch.setattr(_cache.FileLock, "acquire", refuse)
        assert _cache.cached_array("a", lambda: np.zeros(2)).all()
        assert _cache.cached_folder("key", "head", refuse) == head
        assert not caplog.text

    def test_a_head_is_made_though_it_cannot_be_cached(self, folder, caplog):
        folder.with_name("heads").write_text("a file in the way")
        assert _cache.cached_folder("key", "head", lambda out: out.mkdir()).is_dir()
        assert "TMSNET_CACHE" in caplog.text

    def test_the_least_used_are_dropped(self, folder, monkeypatch):
        monkeypatch.setattr(_cache, "_MAX_BYTES", 20_000)
        for name in "abac":
            _cache.cached_array(name, lambda: np.zeros(1000))
            time.sleep(0.01)
        assert {path.stem for path in folder.glob("*.npy")} == {"a", "c"}
