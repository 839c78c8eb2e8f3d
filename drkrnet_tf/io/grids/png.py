"""PNG images. The top row is the highest y."""

from pathlib import Path

import numpy as np

from drkrnet_tf.errors import InputError
from drkrnet_tf.io.grids.pixels import from_channels, from_palette
from drkrnet_tf.io.grids.raster import Raster, decoding, require_room
from drkrnet_tf.io.text import read_bytes


def read(path: Path) -> Raster:
    # Image.open would add a fixed limit on pixels, where the limit here is the memory.
    from PIL.PngImagePlugin import PngImageFile

    with decoding(path, "a PNG image"), PngImageFile(path) as image:
        channels = len(image.getbands())
        require_room(path, image.size, 10 if channels == 1 else 48)
        if channels > 1 and read_bytes(path, 25)[24] == 16:  # the bit depth: Pillow would drop the low eight bits
            raise InputError(
                f"{path}: a 16-bit PNG with colour or alpha cannot be read exactly. Save it as 16-bit grey, or as TIFF."
            )
        pixels = np.asarray(image.convert("L") if image.mode == "1" else image)
        if channels > 1:
            values = from_channels(path, pixels)
        elif image.mode == "P":
            values = from_palette(pixels, np.reshape(image.getpalette() or [], (-1, 3)))
            if "transparency" in image.info:
                values[np.asarray(image.convert("RGBA"))[..., 3] == 0] = np.nan
        else:
            values = pixels.astype(np.float32)
            if "transparency" in image.info:
                values[pixels == image.info["transparency"]] = np.nan
    return Raster(values[None, ::-1])
