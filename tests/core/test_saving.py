import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import rlslab
from rlslab import InputError
from rlslab.runtime import storage

DATA = rlslab.make_data("arx").trial(300)
SAVED = sorted((Path(__file__).parent / "saved").glob("v*/*.npz"))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    estimator = rlslab.Window(window=9)
    estimator.run(DATA.x[:13], DATA.y[:13])
    path = tmp_path_factory.mktemp("saved") / "state"
    estimator.save(path, {"note": "é"})
    return path


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_released_format_go_on(path):
    """Each holds, as attachments, further rows and the θ that its own release made of them."""
    estimator = rlslab.load(path)
    more = estimator.attachments
    estimator.run(more["x"], more["y"])
    assert_allclose(estimator.theta, more["theta"], rtol=1e-9)


def test_the_current_format_has_a_file_for_every_built_in_estimator():
    names = {path.stem for path in SAVED if path.parent.name == f"v{storage.VERSION}"}
    classes = (getattr(rlslab.estimators, name) for name in rlslab.estimators.__all__)
    assert {getattr(item, "name", "") for item in classes} - {""} <= names


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ivrls", {"na": 2, "lam": 0.99}),
        ("ivrls", {"na": 2, "source": "delayed", "p0": np.inf}),
        ("kalman", {"q": np.diag([1e-3, 0, 0, 1e-5]), "p0": np.inf}),
        ("rls", {"form": "ud", "p0": np.inf, "lam": 0.9}),
        ("rls", {"theta0": [1j, 0.1, 0, 1 / 3]}),
    ],
)
@pytest.mark.parametrize("cut", [0, 2, 150])
def test_variants_go_on_bit_for_bit(name, settings, cut, tmp_path):
    first, whole = (rlslab.make_estimator(name, **settings) for _ in range(2))
    first.run(DATA.x[:cut], DATA.y[:cut])
    first.save(tmp_path / "state")
    loaded = rlslab.load(tmp_path / "state")
    assert_array_equal(
        loaded.run(DATA.x[cut:], DATA.y[cut:]).theta, whole.run(DATA.x, DATA.y).theta[cut:]
    )
    assert_array_equal(loaded.stderr, whole.stderr)


def test_an_estimator_without_data_can_be_saved(tmp_path):
    rlslab.RLS(lam=0.5).save(tmp_path / "state")
    assert rlslab.load(tmp_path / "state").lam == 0.5


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damage_is_reported_or_harmless(saved, place, cut):
    content = bytearray(saved.read_bytes())
    index = int(place * len(content))
    content[index] ^= 0x55
    saved.with_name("damaged").write_bytes(content[:index] if cut else content)
    try:
        loaded = rlslab.load(saved.with_name("damaged"))
    except InputError as error:
        assert "damaged" in str(error)
    else:
        np.testing.assert_equal(loaded.__getstate__(), rlslab.load(saved).__getstate__())


def test_edited_files_are_refused(saved, tmp_path):
    header, state = storage.read(saved)
    for changes, arrays, message in (
        ({"version": 99}, {}, "newer rlslab"),
        ({"estimator": "mine"}, {}, "no estimator named 'mine'"),
        ({}, {"slot": np.array(-3.0)}, "damaged"),
        ({}, {"theta": np.zeros(9)}, "damaged"),
    ):
        storage.write(tmp_path / "edited", header | changes, state | arrays)
        with pytest.raises(InputError, match=message):
            rlslab.load(tmp_path / "edited")


def test_pickled_arrays_are_never_loaded(saved, tmp_path):
    header = np.frombuffer(json.dumps(storage.read(saved)[0]).encode(), np.uint8)
    np.savez(tmp_path / "bad.npz", header=header, theta=np.array([{}], object))
    with pytest.raises(InputError, match="damaged"):
        rlslab.load(tmp_path / "bad.npz")


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = set(saved.parent.iterdir())
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        rlslab.RLS().save(saved)
    assert rlslab.load(saved).attachments == {"note": "é"}
    assert set(saved.parent.iterdir()) == before
