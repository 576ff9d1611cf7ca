"""What a step notes about a hand-written model: some JSON and arrays, as one vector of bytes.

A step can add no constant data to a trace, but it can fill in a `pm.Data` that the model already
has. Its draws carry a checksum of that, so notes that some other run left in the model are never
read.
"""

import io
import json
import zlib
from typing import NamedTuple

import numpy as np

from pymc_auxspline.compat import Inference
from pymc_auxspline.data.design import Saved
from pymc_auxspline.numerics.jit import Array
from pymc_auxspline.traces.draws import draws_of, group

# These follow the name of the model's first term.
NOTES, CHECKSUM = "_notes", "_notes_checksum"


class Notes(NamedTuple):
    """The names of the model's free variables, and its record if it has one."""

    variables: list[str]
    record: Saved
    arrays: dict[str, Array]

    def pack(self) -> Array:
        """Return them as the bytes of some of NumPy's .npy files, end to end."""
        text = json.dumps([self.variables, self.record, list(self.arrays)])
        stream = io.BytesIO()
        for array in (np.frombuffer(text.encode(), np.uint8), *self.arrays.values()):
            np.save(stream, array, allow_pickle=False)
        return np.frombuffer(stream.getvalue(), np.uint8).copy()


def checksum(packed: Array) -> int:
    """Return the number by which draws vouch for some notes."""
    return zlib.crc32(packed.astype(np.uint8).tobytes())


def read_notes(idata: Inference) -> Notes | None:
    """Return a trace's notes, if it has any that its draws vouch for."""
    constants = group(idata, "constant_data")
    for key, values in draws_of(idata, "sample_stats").items():
        name = str(key).removesuffix(CHECKSUM) + NOTES
        if str(key).endswith(CHECKSUM) and name in constants and values.size:
            packed = constants[name].values
            if np.isfinite(packed).all() and (values.values == checksum(packed)).all():
                stream = io.BytesIO(packed.astype(np.uint8).tobytes())
                variables, record, keys = json.loads(np.load(stream).tobytes())
                return Notes(variables, record, {one: np.load(stream) for one in keys})
    return None
