"""Overlapping DSMs: the median, the offsets, the warnings and the bound."""

import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

from dtmgrid import DtmgridError, DtmgridWarning, open_dsm
from dtmgrid.io.rasters import fusion

Y, X = np.indices((120, 200))
LAND = np.float32(100 + 0.02 * X)
SPOT = np.hypot(Y - 60, X - 100) < 25
quietly = pytest.mark.filterwarnings("ignore:.*which it overlaps:dtmgrid.DtmgridWarning")


@pytest.fixture
def strip(save):
    def strip(name, heights, left=0, right=200):
        place = Affine(1, 0, 500_000 + left, 0, -1, 4_500_000)
        return save(np.float32(heights)[:, left:right], f"{name}.tif", transform=place)

    return strip


def test_a_blunder_in_one_of_three_is_outvoted(strip):
    files = [strip("a", LAND + 0.2), strip("b", LAND - 30 * SPOT), strip("c", LAND - 0.2)]
    assert_allclose(open_dsm(files), LAND, atol=0.01)


def test_heights_that_agree_are_blended_as_two_are(strip):
    fused = open_dsm([strip("a", LAND), strip("b", LAND), strip("c", LAND + 0.9)])
    assert_allclose(fused, LAND + 0.3, atol=1e-4)


@quietly
@pytest.mark.parametrize("by_voids", [False, True])
def test_there_is_no_step_where_one_ends(strip, by_voids):
    third = strip("c", np.where(X < 100, LAND + 6, np.nan)) if by_voids else strip("c", LAND + 6, right=100)
    files = [strip("a", LAND), strip("b", LAND + 6), third]
    profile = (open_dsm(files, chunk_size=48) - LAND)[60].to_numpy()
    assert_allclose(profile[[50, 150]], [6, 3], atol=0.01)
    assert abs(np.diff(profile[20:])).max() < 0.7
    assert_array_equal(open_dsm(files[::-1])[60], open_dsm(files, chunk_size=48)[60])


def test_align_removes_offsets_along_a_chain_and_reports_them(strip):
    noise = np.random.default_rng(0).normal(0, 0.3, (3, *X.shape))
    files = [
        strip("a", LAND + noise[0] - 3, 0, 90),
        strip("b", LAND + noise[1], 50, 150),
        strip("c", LAND + noise[2] + 5, 110),
    ]
    dsm = open_dsm(files, align=True)
    assert abs((dsm - LAND).mean("y")).max() < 0.15
    assert_allclose([float(part.split()[1]) for part in dsm.attrs["offsets"].split(", ")], [3, 0, -5], atol=0.03)


def test_an_offset_is_named_with_its_cure_and_widens_the_bound(strip, extract):
    files = [strip("a", LAND, 0, 140), strip("b", LAND + 3, 60)]
    with pytest.warns(DtmgridWarning, match=r"a\.tif lies about 3 m below b\.tif.*--align"):
        bound = extract(files).uncertainty[60].to_numpy()
    assert bound[100] > 2 and bound[20] < 0.5
    assert extract(files, align=True).uncertainty[60, 100] < 0.5


@quietly
@pytest.mark.parametrize(("offset", "noise"), [(1500, 30), (400, 0), (40, 4), (-30, 4), (12, 0), (-60, 0), (-300, 0)])
def test_a_blunder_in_one_of_two_is_left_out_and_does_not_move_the_level(strip, offset, noise):
    random, covered = np.random.default_rng(0), (Y < 85) & (X < 160)
    clear, spoilt = LAND + random.normal(0, 0.1, (2, *X.shape))
    spoilt += 2 + covered * (offset + random.normal(0, noise, X.shape))
    dsm = open_dsm([strip("a", clear, 0, 140), strip("b", spoilt, 60)], align=True)
    assert np.quantile(abs(dsm - LAND - 1)[:, :140], 0.999) < 0.5


@pytest.mark.parametrize("shape", [SPOT, np.exp(-(np.hypot(Y - 60, X - 100) ** 2) / 400)], ids=["sheer", "gradual"])
@pytest.mark.parametrize(("height", "samples"), [(15, 10**6), (-15, 10**6), (80, 3000)])
def test_a_smooth_blunder_over_a_town_is_known_by_the_other_dsm(strip, monkeypatch, shape, height, samples):
    monkeypatch.setattr(fusion, "_MOST_SAMPLES", samples)
    town = LAND + 8 * ((Y % 30 < 10) & (X % 35 < 14))
    files = [strip("a", town + height * shape), strip("b", town)]
    fused = open_dsm(files, chunk_size=48)
    assert abs(fused - town).max() < 1
    assert_array_equal(fused, open_dsm(files[::-1]))


def test_a_blunder_does_not_show_through_the_voids_of_the_other(strip):
    fused = open_dsm([strip("a", LAND - 30 * SPOT), strip("b", np.where(X % 20 < 3, np.nan, LAND))])
    assert abs(fused - LAND).max() < 0.01 and not fused[:20].isnull().any()


def test_many_dsms_are_not_compared_pair_by_pair(strip, monkeypatch):
    compared, blame = [], fusion._blame
    monkeypatch.setattr(fusion, "_blame", lambda *pair: compared.append(pair) or blame(*pair))
    files = [strip(str(at), LAND + 20 * (abs(X - 20 * at) < 9)) for at in range(9)]
    assert_allclose(open_dsm(files), LAND, atol=0.01)
    assert len(compared) == 3


def test_align_needs_overlapping_files(strip, extract):
    with pytest.warns(DtmgridWarning, match="nothing to align"):
        open_dsm([strip("a", LAND, 0, 100), strip("b", LAND, 100)], align=True)
    with pytest.raises(DtmgridError, match="align needs the paths"):
        extract(open_dsm(strip("c", LAND)), align=True)
