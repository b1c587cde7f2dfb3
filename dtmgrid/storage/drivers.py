"""The clients of object stores. fsspec's and GDAL's each have their own settings, and either kind serves for both."""

import os
from contextlib import suppress
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from dtmgrid.errors import DtmgridError
from dtmgrid.storage.names import Location, PathLike, as_url, location_of

FLAT = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
"""The stores that have objects, and no real folders."""

_READ_BY_GDAL = {"s3": "/vsis3/", "s3a": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/", "oss": "/vsioss/", "file": ""}
_GDAL_RETRIES = {"GDAL_HTTP_MAX_RETRY": "6", "GDAL_HTTP_RETRY_DELAY": "0.2"}
_TRUE = ("YES", "TRUE", "ON", "1")


def driver_for(url: str) -> tuple[Any, str]:
    """The fsspec file system, which caches no listing, and the path within it."""
    import fsspec.core

    protocol = url.partition("://")[0]
    options = _s3_options() if protocol.startswith("s3") else {}
    try:
        store, path = fsspec.core.url_to_fs(url, **options, **{"use_listings_cache": False} if protocol in FLAT else {})
    except ImportError as error:
        cure = "install dtmgrid's s3 extra: pip install '.[s3]', or s3fs" if protocol.startswith("s3") else error
        raise DtmgridError(f"{url} needs a package that is missing; {cure}") from None
    store.invalidate_cache()
    return store, path


def gdal_name(name: PathLike) -> str | None:
    """The name by which GDAL finds a file. None if it has no client for that store."""
    text = os.fspath(name)
    if location_of(text) is not Location.STORE or text.startswith(("/vsi", "ftp://")):
        return text
    protocol, _, path = text.partition("://")
    return _READ_BY_GDAL[protocol] + path if protocol in _READ_BY_GDAL else None


def gdal_settings(name: PathLike) -> dict[str, str]:
    """For reading this file. The user's own settings of GDAL stand."""
    text = os.fspath(name)
    if location_of(text) is Location.DISK:
        return {}
    settings = dict(_GDAL_RETRIES)
    if "/vsis3/" in text or "s3://" in text:
        settings |= _s3_for_gdal()
    if location_of(text) is Location.STORE:  # A worker may outlive the file that it read before under this name.
        settings["CPL_VSIL_CURL_NON_CACHED"] = (gdal_name(as_url(text)) or "").rpartition("/")[0]
    return {key: value for key, value in settings.items() if key not in os.environ}


def _s3_options() -> dict[str, Any]:
    """What only GDAL has been told."""
    options: dict[str, Any] = {}
    if os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in _TRUE:
        options["anon"] = True
    if (host := os.environ.get("AWS_S3_ENDPOINT")) and not _endpoint_setting():
        scheme = "https" if os.environ.get("AWS_HTTPS", "YES").upper() in _TRUE else "http"
        options["endpoint_url"] = host if "://" in host else f"{scheme}://{host}"
    return options


def _s3_for_gdal() -> dict[str, str]:
    """What only fsspec or the AWS tools have been told."""
    own = _fsspec_settings()
    names = {"key": "AWS_ACCESS_KEY_ID", "secret": "AWS_SECRET_ACCESS_KEY", "token": "AWS_SESSION_TOKEN"}
    settings = {name: str(own[key]) for key, name in (names | {"profile": "AWS_PROFILE"}).items() if own.get(key)}
    if str(own.get("anon")).upper() in _TRUE:
        settings["AWS_NO_SIGN_REQUEST"] = "YES"
    if "AWS_S3_ENDPOINT" not in os.environ and (endpoint := _endpoint_setting() or _endpoint_of_profile()):
        parts = urlsplit(endpoint)
        settings |= {
            "AWS_S3_ENDPOINT": parts.netloc + parts.path.rstrip("/"),
            "AWS_HTTPS": "YES" if parts.scheme == "https" else "NO",
            "AWS_VIRTUAL_HOSTING": "FALSE",
        }
    return settings


def _fsspec_settings() -> dict[str, Any]:
    import fsspec.config

    return fsspec.config.conf.get("s3", {})


def _endpoint_setting() -> str | None:
    own = _fsspec_settings()
    given = own.get("endpoint_url") or own.get("client_kwargs", {}).get("endpoint_url")
    return given or os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


def _endpoint_of_profile() -> str | None:
    """As in ~/.aws/config."""
    if find_spec("botocore"):
        import botocore.exceptions
        import botocore.session

        with suppress(botocore.exceptions.BotoCoreError):
            session = botocore.session.Session(profile=_fsspec_settings().get("profile"))
            return session.get_scoped_config().get("endpoint_url")
    return None
