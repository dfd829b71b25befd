"""PNG and JPEG files, alone or in a folder for each class. No image is ever resized or turned."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, TooLargeError, flag, quoted
from nnverify.names import PathLike
from nnverify.readers.data.dataset import Dataset, Reading
from nnverify.readers.files import require_unpacked_size

SUFFIXES = (".png", ".jpg", ".jpeg")
OTHER_SUFFIXES = (".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".heic", ".avif")
MAX_PIXELS = 25_000_000
_STARTS = (b"\x89PNG", b"\xff\xd8\xff")
_GREY_MODES, _COLOUR_MODES = ("1", "L", "LA"), ("P", "PA", "RGB", "RGBA")
_HIDDEN = (".", "__MACOSX", "__pycache__")
_SPLITS = ("test(ing)?", "val(id|idation)?|eval|dev", "train(ing)?")  # the likeliest to be meant first
_SPLIT_NAME = r"(seg_)?({})[_-]?(set|data|images|\d+)?"
_OPAQUE = 255
_ORIENTATION = 274  # the tag of EXIF


@dataclass(frozen=True)
class _Image:
    pixels: Array  # (height, width, channel), with one channel or three
    asks_for_turn: bool


def is_image(content: bytes, path: PathLike) -> bool:
    return content.startswith(_STARTS) or Path(path).suffix.lower() in (*SUFFIXES, *OTHER_SUFFIXES)


def read_single(path: Path, reading: Reading) -> Dataset:
    return replace(_read_files(str(path), [path], reading), is_single=True)


def read_encoded(name: str, contents: Sequence[bytes | None], reading: Reading) -> Dataset:
    """Read images from the contents of files that lie in the rows of a table."""
    places = [f"{name}, row {row}" for row in range(len(contents))]
    return _read_files(name, places, reading, lambda row: io.BytesIO(contents[row] or b""))


def read_folder(folder: Path, reading: Reading) -> Dataset:
    """Read the images below a folder in the order of their paths, labelled by their subfolders.

    Images that lie in the folder itself have no labels.
    """
    parts = {path: path.relative_to(folder).parts for path in _files_below(folder)}
    shown = [path for path, names in parts.items() if not any(part.startswith(_HIDDEN) for part in names)]
    files = sorted((path for path in shown if is_image(b"", path)), key=parts.__getitem__)
    if not files:
        raise InputError(f"{folder}: it has no PNG or JPEG files, no IDX test split, and no CIFAR test batch")
    loose = [path for path in files if len(parts[path]) == 1]
    if 0 < len(loose) < len(files):
        raise InputError(f"{loose[0]}: it lies beside the folders of the classes; move it into one, or away")
    _refuse_splits(folder, {parts[path][0] for path in files if len(parts[path]) > 1})
    data = _read_files(str(folder), files, reading)
    if strays := sorted(set(shown) - set(files)):
        count = f"{len(strays)} files that are no images are left out, such as" if strays[1:] else "it leaves out"
        data = replace(data, notices=(*data.notices, f"{count} {strays[0]}"))
    if loose:
        return data
    classes = sorted(path.name for path in folder.iterdir() if path.is_dir() and not path.name.startswith(_HIDDEN))
    labelled = data.with_labels(np.array([parts[path][0] for path in files]))
    return replace(labelled, label_sample=np.array(classes))  # an empty folder still takes its place in the order


def _refuse_splits(folder: Path, names: set[str]) -> None:
    """Raise if the subfolders look like splits of a data set. One class among others may well be called `train`."""
    found = [
        name for split in _SPLITS for name in sorted(names) if re.fullmatch(_SPLIT_NAME.format(split), name.lower())
    ]
    if found and len(found) >= min(2, len(names)):
        raise InputError(
            f"{folder}: {' and '.join(map(quoted, found))} look like splits of a data set, and not like classes; "
            f"give one, such as {folder / found[0]}"
        )


def _files_below(folder: Path) -> list[Path]:
    """List all files below a folder. A class's folder may be a link."""
    try:
        entries = list(folder.iterdir())
        return [
            path for entry in entries for path in (entry.rglob("*") if entry.is_dir() else [entry]) if not path.is_dir()
        ]
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}") from None


def _read_files(
    name: str, files: Sequence[PathLike], reading: Reading, opened: Callable[[int], io.BytesIO] | None = None
) -> Dataset:
    indices = reading.selection(name, len(files))
    found: list[_Image] = []
    for row in indices.tolist():
        found.append(image := _decoded(opened(row) if opened else files[row], files[row], reading.input_size))
        if image.pixels.shape[:2] != found[0].pixels.shape[:2]:
            raise InputError(
                f"{files[row]}: it has {_size(image.pixels.shape)} pixels, but {files[indices[0]]} has "
                f"{_size(found[0].pixels.shape)}; images are never resized"
            )
        require_unpacked_size(name, len(indices) * image.pixels.size, advice=f"; choose with {flag('rows')}")
    values = np.stack(np.broadcast_arrays(*(image.pixels for image in found)))
    turned = [files[row] for row, image in zip(indices, found) if image.asks_for_turn]
    return Dataset(
        name=name,
        values=values,
        indices=indices,
        total=len(files),
        sample=values,
        files=list(map(str, files)),
        notices=(f"pixels are read as they are stored, though {turned[0]} asks to be shown turned",) if turned else (),
    )


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[0]} x {shape[1]}"


def _decoded(source: PathLike | io.BytesIO, path: PathLike, input_size: int | None) -> _Image:
    from PIL import Image

    too_large = TooLargeError(f"{path}: the image is past the limit of {MAX_PIXELS:,} pixels")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(source, formats=["PNG", "JPEG"]) as image:
            pixels = image.height * image.width
            if pixels > MAX_PIXELS:
                raise too_large
            if input_size is not None and input_size not in (pixels, 3 * pixels):
                raise InputError(
                    f"{path}: it has {_size((image.height, image.width))} pixels, and the model takes {input_size} "
                    "values; images are never resized"
                )
            has_deep_colours = any(";16" in str(tile[3]) for tile in image.tile)
            if image.mode not in (*_GREY_MODES, *_COLOUR_MODES) or has_deep_colours:
                raise InputError(f"{path}: only grey and RGB images of 8 bits are read; convert it, or save an array")
            layers = np.asarray(image.convert("LA" if image.mode in _GREY_MODES else "RGBA"))
            asks_for_turn = image.getexif().get(_ORIENTATION, 1) != 1
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise too_large from None
    except Image.UnidentifiedImageError:
        raise InputError(f"{path}: it is no PNG or JPEG image, or is damaged; convert other formats to PNG") from None
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{path}: the image is damaged or cut short ({error})") from None
    if np.any(layers[..., -1] != _OPAQUE):
        raise InputError(f"{path}: it has transparent pixels, whose colour is open; save it on a background")
    return _Image(layers[..., :-1], asks_for_turn)
