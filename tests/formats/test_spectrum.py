"""What a file says of its beam's spectrum."""

import h5py
import pytest
from detector import record, write_exchange, write_nxtomo

import vardgpu as vg
from vardgpu._report.text import estimate_lines

FRAMES = record()
MONOCHROMATOR = {"monochromator/energy": (20.0, "keV")}


@pytest.mark.parametrize("layout", ["exchange", "nxtomo"])
@pytest.mark.parametrize(
    ("fields", "options", "expected"),
    [
        ({}, {}, None),
        ({}, {"energy": 20}, "single"),
        (MONOCHROMATOR, {}, "single"),
        ({"monochromator/energy": (0.0, "keV")}, {}, None),
        ({"monochromator/energy": (3.0, "GeV")}, {}, None),
        ({"source/energy": (3.0, "GeV"), "source/voltage": (0.0, "kV")}, {}, None),
        ({"source/type": ("Synchrotron X-ray Source", ""), "source/voltage": (6, "MV")}, {}, None),
        ({"source/voltage": (80.0, "kV")}, {"energy": 40}, "broad"),
        ({"source/type": ("Rotating Anode X-ray", "")}, {}, "broad"),
        ({**MONOCHROMATOR, "monochromator/energy_mode": ("Pink", "")}, {}, "broad"),
    ],
)
def test_the_instrument_says_whether_there_is_a_spectrum(
    tmp_path, layout, fields, options, expected
):
    path = (write_exchange if layout == "exchange" else write_nxtomo)(tmp_path / "a.h5", FRAMES)
    with h5py.File(path, "a") as file:
        home = "measurement" if layout == "exchange" else next(iter(file))
        for name, (value, units) in fields.items():
            file.create_dataset(f"{home}/instrument/{name}", data=value).attrs["units"] = units
    estimates = vg.load(path, **options).estimates
    assert estimates["spectrum"] == expected
    assert any(line.startswith("Beam") for line in estimate_lines(estimates)) == bool(expected)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("scanners/helsinki/htc2022_ta_sparse_example.mat", "broad"),
        ("scanners/zeiss/txrm_test_chip_tomo.txrm", "single"),
        ("nxtomo_standins/24888.nxs", None),
        ("aps_tooth/tooth.h5", None),
    ],
)
def test_measured_files(data, name, expected):
    assert vg.load(data / name).estimates["spectrum"] == expected


def test_an_older_helsinki_file(data):
    scan = vg.load(data / "helsinki_quail/QuailChestPhantomALow_ct_project_2d.mat")
    fan = scan.geometry
    found = (*fan.shape, fan.pixel_size, fan.source_distance, fan.detector_distance)
    assert found == pytest.approx((720, 552, 0.2, 252, 168))
    assert fan.center == pytest.approx(275.25, abs=0.2)  # where a solve's χ² is least
    assert scan.estimates["spectrum"] == "broad"
