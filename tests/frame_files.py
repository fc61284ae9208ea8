"""Files of frames, as their users hold them."""

import h5py
import numpy as np
import scipy.io
import torch
from helpers import draw, make, run

FRAMES = draw(3, 0.0, (24, 2, 32))
EXPECTED = run(make("ep"), FRAMES)


def arrays(frames=FRAMES, **changes):
    held = {
        name: getattr(frames, name).numpy() for name in ("q", "h", "noise_var", "symbols")
    } | changes
    return {name: value for name, value in held.items() if value is not None}


def matlab_73(file, name, value):
    value = np.atleast_2d(value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    if np.iscomplexobj(value):
        value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
    dataset = file.create_dataset(name, data=value.T)
    dataset.attrs["MATLAB_class"] = np.bytes_("double")
    return dataset


def save(path, held):
    if path.name.endswith("73.mat"):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in held.items():
                if isinstance(value, list):
                    cells = [
                        matlab_73(file, f"#refs#/{i}", cell).ref for i, cell in enumerate(value)
                    ]
                    file.create_dataset(name, data=[cells], dtype=h5py.ref_dtype)
                else:
                    matlab_73(file, name, value)
        with path.open("rb+") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    elif path.suffix == ".mat":
        scipy.io.savemat(path, held, do_compression=True)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(held)
    elif path.suffix == ".pt":
        torch.save({name: torch.as_tensor(value) for name, value in held.items()}, path)
    else:
        np.savez_compressed(path, **held)
    return path
