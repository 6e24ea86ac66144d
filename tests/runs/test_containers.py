"""Binary files as other programs write them, and as crashes and copies leave them.

The files in netcdf/ were written by the NetCDF library itself, one in each of its formats. They hold `wave` on x from
−π: `series` (three times, the last being the wave), `packed`, `holed` (seven values written), and `plain` (no x).
"""

import gzip
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray

import spectral_instanton as si
from spectral_instanton._runs.readings import as_field, as_spectrum

X = np.arange(16) * np.pi / 8
NETCDF = [Path(__file__).with_name("netcdf") / f"{name}.nc" for name in ("cdf1", "cdf2", "cdf5", "netcdf4")]


def wave(x):
    return 0.5 + np.sin(x + 1) + 0.3 * np.cos(2 * x)


def field(reference, dimension=1, names=("u",)):
    return as_field(str(reference), si.Grid(16, dimension=dimension), names)


def is_the_wave(reference, tolerance=1e-12):
    return np.allclose(field(reference), wave(X), rtol=0, atol=tolerance)


def refusal(reference, **options):
    with pytest.raises(si.InputError) as caught:
        field(reference, **options)
    return str(caught.value)


@pytest.fixture(autouse=True)
def in_another_directory_than_the_data(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    monkeypatch.chdir(tmp_path)


def virtual(halves=(0, 1)):
    layout = h5py.VirtualLayout((16,), float)
    for rank in halves:
        with h5py.File(f"data/rank{rank}.h5", "w") as file:
            file["local"] = wave(X)[rank::2]
        layout[rank::2] = h5py.VirtualSource(f"rank{rank}.h5", "local", (8,))
    with h5py.File("data/whole.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    return "data/whole.h5"


def test_a_virtual_dataset_needs_all_its_sources():
    assert is_the_wave(virtual())
    with h5py.File("data/rank1.h5", "w") as file:
        file.create_dataset("local", (8,), float, fillvalue=-1)
    assert "rank1.h5:local, it was never written" in refusal("data/whole.h5")
    h5py.File("data/rank1.h5", "w").close()
    assert "rank1.h5:local was not found" in refusal("data/whole.h5")
    Path("data/rank1.h5").unlink()
    assert "rank1.h5:local was not found" in refusal("data/whole.h5")
    assert "has no source" in refusal(virtual(halves=[0]))


def test_a_growing_virtual_dataset_with_a_rank_that_lags():
    layout = h5py.VirtualLayout((1, 16), float, maxshape=(None, 16))
    for rank, times in enumerate((2, 1)):
        half = slice(8 * rank, 8 * rank + 8)
        with h5py.File(f"data/rank{rank}.h5", "w") as file:
            file.create_dataset("u", data=[wave(X)[half]] * times, maxshape=(None, 8))
        source = h5py.VirtualSource(f"rank{rank}.h5", "u", (1, 8), maxshape=(None, 8))
        layout[: h5py.h5s.UNLIMITED, half] = source[: h5py.h5s.UNLIMITED]
    with h5py.File("data/whole.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    assert is_the_wave("data/whole.h5:u[0]")
    assert "too short" in refusal("data/whole.h5:u[-1]")


def test_links():
    with h5py.File("data/far.h5", "w") as file:
        file["u"], file["x"] = wave(X - 1), X - 1
    with h5py.File("data/links.h5", "w") as file:
        file["step/100/u"] = wave(X)
        file["step/100/up"] = h5py.SoftLink("/step")
        file["last"], file["soft"], file["hard"] = h5py.SoftLink("/step/100"), h5py.SoftLink("/last/u"), file["step"]
    for name in ("", ":soft", ":last/u", ":/hard/100/u"):
        assert is_the_wave("data/links.h5" + name)
    with h5py.File("data/outward.h5", "w") as file:
        file["group"], file["gone"] = h5py.ExternalLink("far.h5", "/"), h5py.ExternalLink("gone.h5", "/u")
    assert is_the_wave("data/outward.h5:group/u")
    assert "a link to gone.h5:/u" in refusal("data/outward.h5:gone")


def test_raw_data_in_a_file_of_its_own():
    wave(X).tofile("data/u.bin")
    with h5py.File("data/u.h5", "w") as file:
        file.create_dataset("u", (16,), float, external=[("u.bin", 0, 128)])
    assert is_the_wave("data/u.h5")
    wave(X)[:9].tofile("data/u.bin")
    assert "truncated" in refusal("data/u.h5")


def test_chunks_that_were_never_written():
    with h5py.File("u.h5", "w") as file:
        file.create_dataset("u", (3, 16), float, chunks=(1, 8), compression="gzip")[0] = wave(X)
        file["u"][1, :8] = 1
        assert is_the_wave("u.h5:u[0]")  # while this process has the file open
    assert "never written" in refusal("u.h5:u[1]")
    assert "beyond the 3 entries" in refusal("u.h5:u[3]")


def test_a_snapshot_of_dedalus():
    expected = np.array([np.outer(wave(X), np.cos(X + 1)), np.outer(np.sin(X), wave(X))])
    with h5py.File("s1.h5", "w") as file:
        task = file.create_dataset("tasks/u", data=[0 * expected, np.roll(expected, 8, axis=2)])
        task.attrs["grid_space"] = [True, True]
        scales = [(0, "t", "sim_time", [0, 0.1]), (0, "t", "iteration", [0, 9]), (2, "x", "x", X)]
        for axis, label, name, values in [*scales, (3, "z", "z", X - np.pi)]:
            scale = file.create_dataset(f"scales/{name}_hash_1f", data=values)
            scale.make_scale(name)
            task.dims[axis].attach_scale(scale)
            task.dims[axis].label = label
    np.testing.assert_allclose(field("s1.h5:tasks/u[-1]", 2, "uv"), expected, atol=1e-12)
    assert "at 2 times: pick one, as in s1.h5:tasks/u[-1]" in refusal("s1.h5:tasks/u", dimension=2, names="uv")
    assert "depends on x, z" in refusal("s1.h5:tasks/u[1]")
    with h5py.File("s1.h5", "r+") as file:
        file["tasks/u"].attrs["grid_space"] = [False, False]
    assert "spectral coefficients" in refusal("s1.h5:tasks/u[1]", dimension=2)


def test_labels_and_coordinates_that_are_not_attached():
    expected = np.outer(wave(X), np.cos(X + 1))
    with h5py.File("u.h5", "w") as file:
        file["fields/u"], file["grid/x"], file["grid/y"] = np.outer(np.cos(X + 1), wave(X - 2)), X - 2, X
        file["fields/u"].dims[0].label, file["fields/u"].dims[1].label = "y", "x"
    np.testing.assert_allclose(field("u.h5", 2), expected, atol=1e-12)


def test_a_dimension_without_coordinates():
    xarray.Dataset({"u": ("x", wave(X))}).to_netcdf("u.nc", engine="h5netcdf")
    assert is_the_wave("u.nc")


def test_coordinates_that_are_not_used_shift_nothing():
    values = np.outer(wave(X), np.cos(X))
    np.savez("u.npz", u=values, x=X - 1, y=X**2)
    np.testing.assert_array_equal(field("u.npz", 2), values)


@pytest.mark.parametrize("path", NETCDF, ids=lambda path: path.stem)
def test_every_format_of_netcdf(path):
    assert is_the_wave(f"{path}:series[-1]") and is_the_wave(f"{path}:plain") and is_the_wave(f"{path}:packed", 1e-4)
    assert "9 of the 16 values are missing" in refusal(f"{path}:holed")
    assert "at 3 times" in refusal(f"{path}:series", names="uvw")


@pytest.mark.parametrize("container", ["classic", "hdf5"])
@pytest.mark.parametrize(
    ("kind", "hole", "attributes"),
    [
        ("i2", -32767, {}),
        ("i4", -(2**31) + 1, {"missing_value": 99999}),
        ("i2", -9999, {"missing_value": np.array([-9998, -9999], "i2"), "_FillValue": np.int16(-32768)}),
        ("i2", 30001, {"valid_range": np.array([-30000, 30000], "i2")}),
        ("i2", 30000, {"valid_range": np.array([-2.5, 2.5])}),
        ("i2", -30001, {"valid_min": np.int16(-30000)}),
        ("f4", 1e20, {"missing_value": np.float64(1e20)}),
        ("f4", -999, {"missing_value": "-999"}),
        ("f4", 9.96921e36, {}),
        ("f8", 1e9, {"valid_max": 1e5}),
    ],
)
def test_marks_of_a_missing_value(container, kind, hole, attributes):
    attributes = attributes | {"scale_factor": np.float64(1e-4)}

    def write(values):
        if container == "hdf5":
            with h5py.File("u.nc", "w") as file:
                file.create_dataset("u", data=values.astype(kind)).attrs.update(attributes)
        else:
            with scipy.io.netcdf_file("u.nc", "w") as file:
                file.createDimension("x", 16)
                variable = file.createVariable("u", np.dtype(kind), ("x",))
                variable[:] = values
                variable._attributes.update(attributes)
        return "u.nc"

    assert is_the_wave(write(1e4 * wave(X)), 1e-4)
    assert "1 of the 16 values are missing" in refusal(write(np.where(np.arange(16) == 7, hole, 1e4 * wave(X))))


def test_unsigned_bytes_in_a_format_that_has_none():
    with scipy.io.netcdf_file("u.nc", "w") as file:
        file.createDimension("x", 16)
        variable = file.createVariable("u", "b", ("x",))
        variable[:] = np.rint(80 * (wave(X) + 1)).astype("u1").view("i1")
        variable._attributes.update(_Unsigned="true", scale_factor=1 / 80, add_offset=-1.0)
        variable.valid_range = np.array([0, 250], "u1").view("i1")
    assert is_the_wave("u.nc", 0.007)


def test_a_table_with_named_columns():
    table = np.array([(0.5, 1), (0.25, 2)], [("chi", "f8"), ("k", "i4")])
    np.save("table.npy", table)
    with h5py.File("table.h5", "w") as file:
        file["table"] = table
    assert as_spectrum("table.npy").tolist() == as_spectrum("table.h5").tolist() == [[1, 0.5], [2, 0.25]]


def test_files_of_other_kinds_are_named_for_what_they_are():
    Path("u.txt.gz").write_bytes(gzip.compress(b"1 2"))
    Path("u.npy").write_bytes(pickle.dumps([1, 2]))
    Path("u.h5").touch()
    np.save("complex.npy", X + 1j)
    scipy.sparse.save_npz("u.npz", scipy.sparse.eye(16).tocsr())
    causes = {"u.txt.gz": "compressed", "u.npy": "pickle", "u.h5": "empty", "complex.npy": "complex", "u.npz": "sparse"}
    for name, cause in (causes | {"data": "directory", "none.nc": "No such file"}).items():
        assert cause in refusal(name)


@pytest.mark.parametrize("name", ["u.npy", "u.npz", "u.mat", "u.h5", "u.nc"])
def test_damage_gives_a_message_or_the_right_numbers(name):
    np.save("u.npy", wave(X))
    np.savez_compressed("u.npz", u=wave(X))
    scipy.io.savemat("u.mat", {"u": wave(X)}, do_compression=True)
    with h5py.File("u.h5", "w", libver="latest") as file:
        file.create_dataset("u", data=wave(X), compression="gzip")
    Path("u.nc").write_bytes(NETCDF[2].read_bytes())
    whole = Path(name).read_bytes()
    places = np.random.default_rng(0).choice(len(whole), 60, replace=False)
    damaged = [whole[:place] for place in places]
    # Neither .npy nor classic NetCDF has a checksum, so there a changed value cannot be noticed.
    if name in ("u.npz", "u.mat", "u.h5"):
        damaged += [whole[:place] + bytes([whole[place] ^ 85]) + whole[place + 1 :] for place in places]
    for content in damaged:
        Path(name).write_bytes(content)
        try:
            assert is_the_wave(name + ":series[-1]" * (name == "u.nc"))
        except si.InputError as error:
            assert name in str(error)
