"""Models on disk: saving, loading, the published weights and exports."""

from omod_torch.io.models.describe import stored, unwrapped
from omod_torch.io.models.model_files import (
    FORMAT_VERSION,
    KEY,
    Source,
    Stored,
    locate,
    read,
    read_checkpoint,
    save,
    shipped_models,
)
from omod_torch.io.models.rebuild import provenance
from omod_torch.io.models.store import bundled, first_member, load, save_bundle, save_model, thaw
