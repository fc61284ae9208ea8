"""What a file says of its link: the constellation, the noise, the ADC's step and the tones."""

from collections.abc import Mapping

import torch
from torch import Tensor

from omod_torch.guards.arguments import number
from omod_torch.io.data.array import Array
from omod_torch.io.data.conventions import Conventions
from omod_torch.link import centre_tones
from omod_torch.link.constellation import Alphabet, alphabet
from omod_torch.link.tones import tone_mask


def constellation(arrays: Mapping[str, Array], conventions: Conventions) -> Alphabet:
    found = alphabet(conventions.qam)
    if "qam" in arrays and (stated := arrays["qam"].peek().item()) != found.qam:
        raise ValueError(f"The file says qam = {stated:g}, and you say {found}")
    return found


def per_frame(arrays: Mapping[str, Array], role: str, shape: tuple[int, int]) -> Tensor | None:
    """One value, or one for each of `shape = (B, T)` frames, as `[B or 1, T or 1]`."""
    if role not in arrays:
        return None
    name, values = arrays[role].name, torch.from_numpy(arrays[role].read())
    real = values.dtype != torch.bool and not values.is_complex()
    if not (real and (values.double().isfinite() & (values.double() >= 0)).all()):
        raise ValueError(f"{name} must be a real number, finite and not below zero")
    if values.numel() in (1, shape[0]) and values.squeeze().ndim <= 1:
        return values.double().reshape(-1, 1)
    if values.shape != shape:
        raise ValueError(
            f"{name} has shape {list(values.shape)}: give one value, or one for each of "
            f"{shape[0]} frames, or check --axes"
        )
    return values.double()


def noise_var(
    arrays: Mapping[str, Array], conventions: Conventions, shape: tuple[int, int]
) -> Tensor | None:
    """As `per_frame`. Only a file with pilots may leave it out."""
    if (given := conventions.noise_var) is not None:
        return torch.full((1, 1), number("--noise-var", given, 0), dtype=torch.float64)
    stated, sigma = per_frame(arrays, "noise_var", shape), per_frame(arrays, "sigma", shape)
    found = [x for x in (stated, None if sigma is None else 2 * sigma.square()) if x is not None]
    if found and not torch.allclose(found[0], found[-1], rtol=1e-3, atol=0):
        raise ValueError("noise_var is not 2 sigma²: choose one, as in --names noise_var=noise_var")
    if not found and "pilots" not in arrays:
        raise ValueError(
            "The file has no number called noise_var or sigma: pass --noise-var, or --names "
            "noise_var=NAME"
        )
    return found[0] if found else None


def data_tones(
    arrays: Mapping[str, Array], conventions: Conventions, subcarriers: int
) -> Tensor | None:
    """The mask `[W]`, DC first, or None if every tone carries data."""
    if conventions.data_tones is not None:
        return centre_tones(conventions.data_tones, subcarriers)
    if "data_tones" not in arrays:
        return None
    values = torch.from_numpy(arrays["data_tones"].read()).flatten()
    if not ((values == 0) | (values == 1)).all():
        raise ValueError(
            "data_tones must be a mask with one 0 or 1 per tone, not a list of indices"
        )
    return conventions.uncentre(tone_mask(values.bool(), subcarriers))
