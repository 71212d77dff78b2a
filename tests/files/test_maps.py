import numpy as np
import pytest
import rasterio
from PIL import Image
from rasterio.transform import Affine

import mpec.files.maps
from mpec.errors import InputError
from mpec.files.maps import read_cost_raster, read_image

PLACE = Affine(0.1, 0, 100, 0, -0.1, 30)


def geotiff(path, values, scale=1, offset=0, crs="EPSG:4326", nodata=None):
    values = np.array([values], np.int16)
    with rasterio.open(path, "w", "GTiff", 2, 1, 1, crs, PLACE, "int16", nodata) as file:
        file.write(values, 1)
        file.scales, file.offsets = [scale], [offset]
    return path


def test_nodata_is_unknown_and_the_rest_is_scaled(tmp_path):
    raster = read_cost_raster(geotiff(tmp_path / "a.tif", [0, 30], 0.1, 2, nodata=0))
    np.testing.assert_allclose(raster.costs, [[np.nan, 5]])
    assert raster.footprint().total_bounds == pytest.approx([100, 29.9, 100.2, 30])


@pytest.mark.parametrize(
    ("values", "crs", "band", "message"),
    [
        ([1, -9999], "EPSG:4326", 1, "costs -9999"),
        ([1, 2], None, 1, "where it lies"),
        ([1, 2], "EPSG:4326", 2, "no band 2"),
    ],
)
def test_a_bad_raster_is_refused_by_name(tmp_path, values, crs, band, message):
    with pytest.raises(InputError, match=f"a.tif.*{message}"):
        read_cost_raster(geotiff(tmp_path / "a.tif", values, crs=crs), band)


@pytest.mark.parametrize("read", [read_cost_raster, read_image])
def test_a_missing_damaged_or_huge_file_is_refused_by_name(tmp_path, monkeypatch, read):
    path = tmp_path / "a.tif"
    with pytest.raises(InputError, match=r"a\.tif"):
        read(path)
    path.write_text("not a picture")
    with pytest.raises(InputError, match=r"a\.tif cannot be read"):
        read(path)
    Image.new("L", (3, 2)).save(path)
    monkeypatch.setattr(mpec.files.maps, "MOST_PIXELS", 5)
    with pytest.raises(InputError, match=r"a\.tif has 3 × 2 pixels"):
        read(path)


@pytest.mark.parametrize(
    ("mode", "stored", "suffix", "seen"),
    [
        ("RGB", (200, 30, 30), "jpg", (200, 30, 30)),
        ("P", (200, 30, 30), "png", (200, 30, 30)),
        ("L", 90, "tif", (90, 90, 90)),
        ("I;16", 90 * 257, "png", (90, 90, 90)),
        ("RGBA", (0, 0, 0, 0), "png", (255, 255, 255)),
        ("CMYK", (0, 255, 255, 0), "jpg", (255, 0, 0)),
    ],
)
def test_any_image_is_read_as_rgb(tmp_path, mode, stored, suffix, seen):
    Image.new(mode, (5, 4), stored).save(path := tmp_path / f"map.{suffix}")
    pixels = read_image(path)
    assert (pixels.shape, pixels.dtype) == ((4, 5, 3), np.uint8)
    assert pixels[2, 2].tolist() == pytest.approx(seen, abs=2)
