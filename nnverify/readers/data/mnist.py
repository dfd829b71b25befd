"""Fetch the MNIST test set of LeCun, Cortes and Burges into the user's cache."""

import hashlib
import http.client
import os
import urllib.request
from pathlib import Path

from nnverify.errors import InputError, flag
from nnverify.storage import write_atomically

_PATIENCE = 30  # seconds
_SOURCE = "https://ossci-datasets.s3.amazonaws.com/mnist"
_LARGEST = 2**22
HASHES = {
    "t10k-images-idx3-ubyte.gz": "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
    "t10k-labels-idx1-ubyte.gz": "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
}


def mnist_folder() -> Path:
    """Return the folder of the MNIST test files, after downloading any that is missing or damaged."""
    cache = (
        os.environ.get("NNVERIFY_CACHE")
        or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nnverify"
    )
    folder = Path(cache) / "mnist"
    for name, digest in HASHES.items():
        if (folder / name).is_file() and hashlib.sha256((folder / name).read_bytes()).hexdigest() == digest:
            continue
        url = f"{os.environ.get('NNVERIFY_MNIST_URL', _SOURCE).rstrip('/')}/{name}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with urllib.request.urlopen(url, timeout=_PATIENCE) as response:
                content = response.read(_LARGEST)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise InputError(
                f"cannot download {url} into {folder} ({error}); "
                f"give {flag('inputs')} a folder that has the MNIST files"
            ) from None
        if hashlib.sha256(content).hexdigest() != digest:
            raise InputError(f"{url} does not have the SHA-256 of the MNIST file, so it was not kept")
        write_atomically(folder / name, content)
    return folder
