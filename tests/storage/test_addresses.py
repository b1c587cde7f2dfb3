"""Clouds and rasters in archives, and by URL from a server of our own on loopback."""

import gzip
import itertools
import re
import socket
import tarfile
import threading
import zipfile
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import laspy
import numpy as np
import pytest
import rasterio.shutil
from click.testing import CliRunner

from dtmgrid import classify_points, extract, open_dsm, rasterize, write
from dtmgrid.cli import main
from dtmgrid.errors import InputError, OutputError
from tests.fixtures.clouds import CORNER, Below


class Handler(BaseHTTPRequestHandler):
    """Serves /MANNER/NAME from a folder."""

    def do_GET(self):
        server, (_, manner, name) = self.server, unquote(self.path.partition("?")[0]).split("/", 2)
        server.requests += 1
        server.agents.add(self.headers["User-Agent"].partition("/")[0])
        if manner == "silent":
            server.closing.wait(5)
        elif manner.isdigit() or not (server.folder / name).exists():
            self.send_error(int(manner) if manner.isdigit() else 404)
        elif manner == "private" and not (self.headers["Authorization"] and self.path.endswith("?key=s%2Fecret")):
            self.send_error(401)
        elif manner == "busy" and next(server.turns[name, self.command, self.headers["Range"]]) < 2:
            self.send_error(503)
        else:
            self.send_file((server.folder / name).read_bytes(), manner)

    do_HEAD = do_GET

    def send_file(self, data, manner):
        whole, asked = data, re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        if asked and manner in ("ranges", "busy", "changing", "private"):
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {asked[1]}-{asked[2]}/{len(data)}")
            data = data[int(asked[1]) : int(asked[2]) + 1]
        else:
            self.send_response(200)
        self.send_header("ETag", str(self.server.requests if manner == "changing" else hash(whole)))
        if manner != "unsized":
            self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        if self.command == "GET":
            self.server.sent += self.wfile.write(data[: len(data) // 2] if manner == "cut" else data)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("dtmgrid.storage.client._PAUSES", (0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        vars(running).update(
            folder=tmp_path, requests=0, sent=0, closing=threading.Event(), handle_error=lambda *_: None
        )
        running.turns = defaultdict(itertools.count)
        running.agents, running.url = set(), f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.closing.set()
        running.shutdown()


@pytest.mark.parametrize("manner", ["ranges", "whole", "unsized", "busy"])
@pytest.mark.parametrize("name", ["a b.las", "a.laz"])
def test_a_url_gives_what_the_file_does(site, write_las, server, tmp_path, manner, name):
    path, url = write_las(site[0], name), f"{server.url}/{manner}/{name}?signature=1"
    result = extract(url, Below())
    np.testing.assert_array_equal(result.dtm, extract(path, Below()).dtm)
    classify_points(url, result, tmp_path / "out")
    np.testing.assert_array_equal(laspy.read(tmp_path / "out" / name).classification == 2, site[1])


def test_the_command_takes_a_url(site, write_las, server, tmp_path):
    path = write_las(site[0], "a.laz")
    CliRunner().invoke(main, ["rasterize", f"{server.url}/ranges/a.laz", str(tmp_path / "out.tif")])
    np.testing.assert_array_equal(open_dsm(tmp_path / "out.tif"), rasterize(path))


def test_a_tile_outside_the_area_is_not_downloaded(scatter, write_las, server):
    write_las(scatter(), "near.las")
    far = write_las(scatter(100_000) + np.array([9000, 0, 0]), "far.las")
    rasterize([f"{server.url}/ranges/{name}.las" for name in ("near", "far")], bounds=(*CORNER[:2], *CORNER[:2] + 30))
    assert server.sent < far.stat().st_size / 2


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("ranges/missing.laz", "does not exist"),
        ("403/a.laz", "HTTP 403.*credentials"),
        ("500/a.laz", "HTTP 500.*try again"),
        ("silent/a.laz", "timed out"),
        ("cut/a.laz", "connection broke"),
        ("changing/a.laz", "changed while"),
        ("ranges/short.laz", "truncated or damaged"),
        ("whole/page.laz", "is not the LAZ file"),
    ],
)
def test_a_broken_url_is_refused_by_name_without_its_signature(site, write_las, server, monkeypatch, place, cause):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "0.2" if "silent" in place else "30")
    path = write_las(site[0], "a.laz")
    path.with_name("short.laz").write_bytes(path.read_bytes()[:5000])
    path.with_name("page.laz").write_text("<html>Please log in</html>")
    with pytest.raises(InputError, match=cause) as refusal:
        extract(f"{server.url}/{place}?signature=secret", Below())
    assert f"{server.url}/{place}" in str(refusal.value)
    assert "secret" not in str(refusal.value)


def test_a_server_that_is_not_there(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="check the address"):
            rasterize(f"http://127.0.0.1:{unheard.getsockname()[1]}/a.laz")


@pytest.fixture
def rasters(save, tmp_path, monkeypatch):
    """One grid in several forms."""
    monkeypatch.chdir(tmp_path)
    grid = open_dsm(save(np.random.default_rng(0).normal(50, 1, (300, 400)).astype("f4"), "a b.tif"))
    write(grid, "tiled.vrt")
    for name, driver in (("grid.nc", "netCDF"), ("grid.bil", "EHdr"), ("grid.asc", "AAIGrid")):
        rasterio.shutil.copy("a b.tif", name, driver=driver)
    rasterio.shutil.copy("a b.tif", "world.tif", PROFILE="BASELINE", TFW=True)
    aside = tmp_path / "world.tif.aux.xml"
    aside.write_text(re.sub("<GeoTransform>.*</GeoTransform>", "", aside.read_text()))
    rasterio.shutil.copy("grid.asc", "text.vrt", driver="VRT")
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as zipped:
        zipped.write("a b.tif", "tiles/a.tif")
    return grid.compute()


@pytest.mark.parametrize(
    "name",
    [
        *(f"{{}}/{manner}/a b.tif" for manner in ("ranges", "whole", "unsized", "busy")),
        *(f"{{}}/private/{name}?key=s%2Fecret" for name in ("tiled.vrt", "grid.nc", "grid.bil", "world.tif")),
        *(f"{{}}/ranges/{name}" for name in ("grid.asc", "text.vrt")),
        "/vsizip//vsicurl/{}/ranges/t.zip/tiles/a.tif",
        "zip+{}/ranges/t.zip!tiles",
        "/vsizip/t.zip/tiles",
    ],
)
def test_a_raster_by_url_or_in_an_archive_is_the_file(rasters, server, name):
    found = open_dsm(name.format(server.url.replace("//", "//ann:secret@")), chunk_size=256)
    np.testing.assert_array_equal(found, rasters)
    assert (found.rio.crs.to_epsg(), found.rio.bounds()) == (rasters.rio.crs.to_epsg(), rasters.rio.bounds())
    assert server.agents <= {"dtmgrid"}


def test_a_mosaic_that_names_its_tiles_by_url_has_them_read_by_the_same_client(rasters, server, tmp_path):
    index = (tmp_path / "tiled.vrt").read_text().replace('VRT="1">', f'VRT="0">/vsicurl/{server.url}/ranges/')
    (tmp_path / "by_url.vrt").write_text(index)
    for name in ("by_url.vrt", f"{server.url}/ranges/by_url.vrt"):
        np.testing.assert_array_equal(open_dsm(name), rasters)
    assert server.agents == {"dtmgrid"}


@pytest.mark.parametrize(("name", "cause"), [("a b.tif", "changed while"), ("tiled.vrt", "tiled_tiles")])
def test_a_raster_that_changes_on_its_server_is_not_read_in_part(rasters, server, save, tmp_path, name, cause):
    lazy = open_dsm(f"{server.url}/ranges/{name}?key=secret")
    save(rasters.to_numpy() + 1, "a b.tif")
    next(tmp_path.glob("tiled_tiles/*")).unlink()
    with pytest.raises(InputError, match=cause) as refusal:
        lazy.compute()
    assert "secret" not in str(refusal.value) and "opener" not in str(refusal.value)


def test_an_archive_that_is_being_read_is_not_replaced(rasters, tmp_path):
    with pytest.raises(OutputError, match="also an input"):
        write(open_dsm("/vsizip/t.zip/tiles/a.tif"), "t.zip", overwrite=True)


@pytest.fixture
def archives(site, write_las, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write_las(site[0], "a.laz")
    np.savetxt("a.xyz", site[0], "%.2f")
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_DEFLATED) as zipped, tarfile.open("t.tar.gz", "w:gz") as tarred:
        for name in ("a.laz", "a.xyz"):
            zipped.write(name, f"tiles/{name}")
            tarred.add(name, f"./{name}")
    (tmp_path / "a.xyz.gz").write_bytes(gzip.compress((tmp_path / "a.xyz").read_bytes()))
    (tmp_path / "cut.zip").write_bytes((tmp_path / "t.zip").read_bytes()[:3000])
    return path


@pytest.mark.filterwarnings("ignore:.*has no CRS")
@pytest.mark.parametrize(
    "name",
    [
        "/vsizip/t.zip/tiles/a.laz",
        "/vsizip/{t.zip}/tiles/a.xyz",
        "/vsizip/t.zip/tiles",
        "zip://t.zip!tiles/a.laz",
        "/vsitar/t.tar.gz/a.laz",
        "/vsitar/t.tar.gz",
        "/vsigzip/a.xyz.gz",
    ],
)
def test_a_cloud_in_an_archive_is_read(archives, name):
    np.testing.assert_array_equal(extract(name, Below()).dtm, extract(archives, Below()).dtm)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("/vsizip/t.zip/b.laz", "t.zip holds no file b.laz"),
        ("/vsizip/none.zip/a.laz", "none.zip does not exist"),
        ("/vsizip/cut.zip/tiles/a.laz", "cannot unpack"),
        ("/vsimem/a.laz", "download it first"),
    ],
)
def test_a_bad_name_in_an_archive_is_refused(archives, name, cause):
    with pytest.raises(InputError, match=cause):
        extract(name, Below())


def test_copc_by_url(shared, server, tmp_path):
    path = shared / "formats" / "sparse.copc.laz"
    (tmp_path / path.name).write_bytes(path.read_bytes())
    west, south, east, north = rasterize(path, fill=False).rio.bounds()
    settings = {"bounds": (west, south, (west + east) / 2, (south + north) / 2), "resolution": 100, "fill": False}
    np.testing.assert_array_equal(
        rasterize(f"{server.url}/ranges/{path.name}", **settings), rasterize(path, **settings)
    )
